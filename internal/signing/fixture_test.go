package signing

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
	"github.com/bcrb-net/bcrb/protocol"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// A world is a group with real hosts, stores and services. The test writes the deliveries directly into the
// stores, and takes the place of the epoch manager.
type world struct {
	testing.TB
	epochs  []*keys.Group
	nodes   []*node // all that there ever were
	members []*node // of the latest epoch, by number
	rings   []*keys.Keyring
	slots   []uint64
}

type node struct {
	*Service
	id   *keys.Identity
	host host.Host
	home string
	opts store.Options
	data *store.Store
}

// simulate runs a test in virtual time, with a group whose members are named a, b, c and so on.
func simulate(t *testing.T, size int, test func(*world)) {
	testhost.Simulate(t, func(t *testing.T) { test(newWorld(t, size)) })
}

func newWorld(tb testing.TB, size int) *world {
	w := &world{TB: tb}
	for range size {
		w.newNode()
	}
	w.enter(must(keys.NewGroup("test", membersOf(w.nodes))))
	for _, n := range w.nodes {
		w.create(n, nil)
	}
	return w
}

func (w *world) group() *keys.Group { return w.epochs[len(w.epochs)-1] }
func (w *world) trust() proof.Trust { return proof.TrustGroup(w.epochs[0]) }

func (w *world) newNode() *node {
	n := &node{id: must(keys.NewIdentity(fmt.Sprintf("%c", 'a'+len(w.nodes)))), home: w.TempDir()}
	n.host = testhost.New(w.TB, libp2p.Identity(n.id.PrivKey()), libp2p.ResourceManager(new(network.NullResourceManager)))
	for _, other := range w.nodes {
		check(w, n.host.Connect(w.Context(), peer.AddrInfo{ID: other.id.ID(), Addrs: other.host.Addrs()}))
	}
	w.nodes = append(w.nodes, n)
	return n
}

func membersOf(nodes []*node) (members []keys.Member) {
	for _, n := range nodes {
		members = append(members, keys.Member{Name: n.id.Name(), ID: n.id.ID()})
	}
	return members
}

func (w *world) enter(g *keys.Group) {
	w.epochs, w.members, w.rings, w.slots = append(w.epochs, g), nil, nil, make([]uint64, g.Size())
	var ids []*keys.Identity
	for _, m := range g.Members() {
		n := w.nodes[m.Name[0]-'a']
		w.members, ids = append(w.members, n), append(ids, n.id)
	}
	cert, shares, err := keys.Deal(g, ids)
	check(w, err)
	for i, id := range ids {
		w.rings = append(w.rings, must(keys.NewKeyring(id, g, cert, shares[i])))
	}
}

// create gives a node a new store, which is a newcomer's if there is an outcome.
func (w *world) create(n *node, outcome *membership.History) {
	n.opts = store.Options{Dir: w.TempDir(), Group: w.group(), Member: n.id.ID(), Create: true, Outcome: outcome}
	w.start(n)
}

func (w *world) start(n *node) {
	n.data = must(store.Open(n.opts))
	n.opts.Create, n.opts.Outcome = false, nil
	n.Service = New(w.Context(), Config{
		Dir: n.home, Identity: n.id, First: w.group().FirstID(), Host: n.host,
		IsOld: func(peer.ID) bool { return false }, Collected: task.NewSignal(), Fail: func(err error) { w.Error(err) },
	})
	w.Cleanup(n.stop)
	check(w, n.Open(n.data))
	n.SetPosition(Position{Group: w.group()})
}

func (n *node) stop() {
	n.Close()
	_ = n.data.Close()
}

// say delivers one batch of the member with number 0, at all members.
func (w *world) say(texts ...string) { w.sayAs(0, texts...) }

func (w *world) sayAs(member int, texts ...string) {
	w.slots[member]++
	slot := protocol.Slot{Sender: member, Number: w.slots[member]}
	buf := batch.Version(w.group().Protocol()).AppendHeader(make([]byte, keys.SealPrefix), batch.Header{Runs: batch.Runs{{Messages: len(texts)}}})
	for _, text := range texts {
		buf = batch.Append(buf, []byte(text))
	}
	c, key := w.rings[member].SealWithKey(slot.Number, buf)
	for _, n := range w.members {
		epoch := n.data.Epoch(w.group().Epoch())
		write := store.Write{Deliveries: []store.Delivery{{Slot: slot, Key: key, Messages: len(texts), Size: len(c.Data)}}}
		write.Held = append(write.Held, epoch.Hold(slot, c))
		check(w, epoch.Commit(write))
	}
}

// fill delivers as many messages as fill that many pages.
func (w *world) fill(pages int) {
	for range pages {
		w.say(strings.Repeat("x", pageBytes/2+1))
	}
}

// change begins an epoch with the given members. Every member of the ended epoch records it.
func (w *world) change(members ...*node) { w.changeOrder(w.group().Order(), members...) }

func (w *world) changeOrder(order keys.Order, members ...*node) {
	ended, old, cut := w.group(), w.members, w.slots
	w.enter(must(ended.SuccessorWithOrder(membersOf(members), order)))
	for _, n := range old {
		check(w, n.data.Advance(w.group(), cut))
		check(w, n.Record(ended))
		n.opts.Group = w.group()
	}
	for _, n := range old {
		at := Position{Group: w.group(), Chain: change.ChainWait{FinalBelow: w.group().Epoch()}}
		if _, stays := w.group().Number(n.id.ID()); !stays {
			at.Group, at.Left = ended, true
		}
		n.SetPosition(at)
	}
	for _, n := range members {
		if n.data == nil {
			w.create(n, old[0].data.Membership())
		}
	}
}

func (w *world) until(what string, holds func() bool) {
	w.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.Fatal("gave up waiting until ", what)
		}
	}
}

// proofRequest asks the latest epoch to vouch for one message of the first author.
func (w *world) proofRequest(k kind, seq uint64) request {
	return request{kind: k, epoch: w.group().Epoch(), epochID: w.group().ID(), ranges: []seqRange{{0, seq - 1, seq}}}
}

// requireProof has n prove a message of the first author, and checks the proof from the first epoch.
func (w *world) requireProof(n *node, seq uint64, text string) {
	w.Helper()
	p, err := n.Prove(w.Context(), w.epochs[0].Member(0).ID, seq)
	check(w, err)
	if _, err := p.Verify(w.trust()); err != nil || string(p.Message.Data) != text {
		w.Fatalf("the proof is of %.20q: %v", p.Message.Data, err)
	}
}

// answerWith makes a node answer every request with the result of answer, or not at all if that is nil.
func (w *world) answerWith(n *node, answer func(request) []byte) {
	n.host.SetStreamHandler(ProtocolID(w.group().FirstID()), func(stream network.Stream) {
		if record, err := readRecord(stream, maxRequest); err == nil {
			if body := answer(must(decodeRequest(record))); body != nil {
				_ = writeRecord(stream, body)
			}
		}
		_, _ = stream.Read(make([]byte, 1))
		_ = stream.Reset()
	})
}

// countRequests counts the requests that a node gets from now on.
func (w *world) countRequests(n *node) *atomic.Int64 {
	count := new(atomic.Int64)
	n.host.SetStreamHandler(ProtocolID(w.group().FirstID()), func(stream network.Stream) {
		count.Add(1)
		n.tasks.Do(func() { n.serve(stream) })
		_ = stream.Reset()
	})
	return count
}

// inBackground runs work until the test ends.
func (w *world) inBackground(work func(context.Context)) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work(w.Context())
	}()
	w.Cleanup(func() { <-done })
}
