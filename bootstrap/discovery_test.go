package bootstrap

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
)

// Member 0 knows no addresses, and member 2 cannot be dialled. So member 2 must learn member 0's address from
// member 1.
func TestMemberThatKnowsNobodyIsFound(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newTestGroup(t, 3)
		hub := g.start(t, 1, Config{Peers: g.start(t, 0, Config{}).Addrs()})
		hidden := g.start(t, 2, Config{Host: applicationHost(t, g.ids[2]), Peers: hub.Addrs()})
		mustConnect(t, hidden, 1)
		awaitRecords(t, hub, hidden)
		mustConnect(t, hub, 0)
		eventually(t, "2 to dial 0 unasked", func() bool { return hidden.connected(0) })
	})
}

func TestMovedMemberIsFoundAgain(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newTestGroup(t, 3)
		hub := g.start(t, 0, Config{})
		mover := g.start(t, 1, Config{Peers: hub.Addrs()})
		hidden := g.start(t, 2, Config{Host: applicationHost(t, g.ids[2]), Peers: hub.Addrs()})
		awaitMesh(t, hub, mover, hidden)
		mover.Close()
		eventually(t, "the mover to be missed", func() bool { return !hidden.connected(1) })
		awaitMesh(t, hub, g.start(t, 1, Config{Peers: hub.Addrs()}), hidden)
	})
}

func TestNewAddressSpreadsOverPubSub(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newTestGroup(t, 2)
		a := g.start(t, 0, Config{})
		h := applicationHost(t, g.ids[1], testhost.Addr(t).String())
		b := g.start(t, 1, Config{Host: h, PubSub: must(pubsub.NewGossipSub(t.Context(), h)), Peers: a.Addrs()})
		a.sharedHost.removeProtocol(exchangeProtocol(g.Group))
		b.sharedHost.removeProtocol(exchangeProtocol(g.Group))
		mustConnect(t, b, 0)
		// Pubsub may lose a record, but not every one.
		first, moved := b.addrBook.get(1).serial, time.Time{}
		eventually(t, "a later record", func() bool {
			if time.Since(moved) > 2*meshDelay {
				moved = time.Now()
				if err := h.Network().Listen(testhost.Addr(t)); err != nil {
					t.Fatal(err)
				}
			}
			return a.addrBook.get(1).serial > first
		})
	})
}

func TestAddressesAreRemembered(t *testing.T) {
	g := newTestGroup(t, 3)
	hub := g.start(t, 0, Config{})
	other := g.start(t, 1, Config{Peers: hub.Addrs()})
	cfg := Config{
		Listen:      castAddrs(fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", freePort(t))),
		Peers:       hub.Addrs(),
		AddressFile: filepath.Join(t.TempDir(), "addresses"),
	}
	n := g.start(t, 2, cfg)
	awaitMesh(t, hub, other, n)
	awaitRecords(t, hub, other, n)
	hub.Close()
	n.Close()
	before := must(os.Stat(cfg.AddressFile))

	cfg.Peers = nil
	n = g.start(t, 2, cfg)
	if got := n.addrBook.get(1).addrs; !sameAddrs(got, other.sharedHost.ownAddrs()) {
		t.Errorf("remembered %v, want %v", got, other.sharedHost.ownAddrs())
	}
	mustConnect(t, n, 1)
	n.exchangeWith(1)
	n.Close()
	if after := must(os.Stat(cfg.AddressFile)); !os.SameFile(before, after) || !before.ModTime().Equal(after.ModTime()) {
		t.Error("the file was written although no address changed")
	}
}

func TestDamagedAddressFileIsReplaced(t *testing.T) {
	g := newTestGroup(t, 1)
	path := filepath.Join(t.TempDir(), "addresses")
	if err := os.WriteFile(path, []byte(addrBookHeader+"\xff\xff"), 0o600); err != nil {
		t.Fatal(err)
	}
	n := g.start(t, 0, Config{AddressFile: path})
	n.Close()
	if got := openAddrBook(g.Group, path).get(0); !bytes.Equal(got.signed, n.addrBook.get(0).signed) {
		t.Errorf("the file holds %v", got)
	}
}

func TestRecordFromTheFutureIsOutbid(t *testing.T) {
	g := newTestGroup(t, 2)
	a := g.start(t, 0, Config{})
	a.addrBook.put(must(record{member: 1, serial: math.MaxInt64}.sign(g.ids[1], g.Group)))
	b := g.start(t, 1, Config{Peers: a.Addrs()})
	mustConnect(t, b, 0)
	awaitRecords(t, a, b)
}

func TestTopicTakesOnlyMembersLatestRecords(t *testing.T) {
	g := newTestGroup(t, 3)
	n := g.start(t, 0, Config{})
	signed := func(serial uint64, signer int, group testGroup) []byte {
		return must(record{member: 1, serial: serial}.sign(g.ids[signer], group.Group)).signed
	}
	member, stranger := g.ids[2].ID(), must(keys.NewIdentity("stranger")).ID()
	check := func(what string, from peer.ID, data []byte, want pubsub.ValidationResult) {
		t.Helper()
		if got := n.validateRecord(t.Context(), from, &pubsub.Message{Message: &pb.Message{Data: data}}); got != want {
			t.Errorf("%s: got verdict %d, want %d", what, got, want)
		}
	}
	check("from a stranger", stranger, signed(9, 1, g), pubsub.ValidationIgnore)
	check("forged", member, signed(9, 2, g), pubsub.ValidationReject)
	check("for another group", member, signed(9, 1, groupOf(g.ids)), pubsub.ValidationReject)
	check("empty", member, nil, pubsub.ValidationReject)
	check("good", member, signed(2, 1, g), pubsub.ValidationAccept)
	check("replayed", member, signed(1, 1, g), pubsub.ValidationIgnore)
}

func TestStrangerGetsNoRecords(t *testing.T) {
	g := newTestGroup(t, 2)
	n := g.start(t, 0, Config{Host: applicationHost(t, g.ids[0], anyTCP)})
	request := appendSized(nil, must(record{member: 1, serial: 1}.sign(g.ids[1], g.Group)).signed)
	request = append(request, make([]byte, 8*g.Size())...)
	answered := func(id *keys.Identity) bool {
		h := applicationHost(t, id)
		if err := dialHost(t.Context(), h, n.Host()); err != nil {
			t.Fatal(err)
		}
		s, err := h.NewStream(t.Context(), n.Host().ID(), exchangeProtocol(g.Group))
		if err != nil {
			return false
		}
		_, _ = s.Write(request)
		reply, _ := io.ReadAll(s)
		return len(reply) > 0
	}
	if answered(must(keys.NewIdentity("stranger"))) || !answered(g.ids[1]) {
		t.Error("want an answer for the member and none for the stranger")
	}
}
