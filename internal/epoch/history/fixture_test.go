package history

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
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

type node struct {
	id    *keys.Identity
	host  host.Host
	opts  store.Options
	store *store.Store
	cut   []uint64 // of its latest epoch

	control Control
}

// A world is a group with real hosts and stores. The test writes the deliveries directly into the stores.
type world struct {
	tb      testing.TB
	group   *keys.Group
	nodes   map[peer.ID]*node
	members []*node // by number
	rings   []*keys.Keyring
	slots   []uint64
	history []sealed // without garbage
}

type sealed struct {
	store.Delivery
	ciphertext keys.Ciphertext
}

func newWorld(tb testing.TB, n int) *world {
	w := &world{tb: tb, nodes: map[peer.ID]*node{}}
	var nodes []*node
	for range n {
		nodes = append(nodes, w.newNode())
	}
	w.enter(must(keys.NewGroup("test", membersOf(nodes))))
	for _, n := range nodes {
		w.create(n, nil)
	}
	return w
}

func (w *world) newNode() *node {
	n := &node{id: must(keys.NewIdentity(fmt.Sprint("node", len(w.nodes))))}
	// The windows are fixed, as on a node's own host: yamux can hang a stream whose window grows.
	muxer := *yamux.DefaultTransport
	muxer.InitialStreamWindowSize, muxer.MaxStreamWindowSize = 4<<20, 4<<20
	n.host = testhost.New(w.tb, libp2p.Identity(n.id.PrivKey()), libp2p.Muxer(yamux.ID, &muxer))
	w.nodes[n.id.ID()] = n
	return n
}

func membersOf(nodes []*node) (members []keys.Member) {
	for _, n := range nodes {
		members = append(members, keys.Member{Name: n.id.Name(), ID: n.id.ID()})
	}
	return members
}

func (w *world) enter(g *keys.Group) {
	w.group, w.members, w.rings, w.slots = g, nil, nil, make([]uint64, g.Size())
	var ids []*keys.Identity
	for _, m := range g.Members() {
		w.members, ids = append(w.members, w.nodes[m.ID]), append(ids, w.nodes[m.ID].id)
	}
	cert, shares, err := keys.Deal(g, ids)
	check(w.tb, err)
	for i, id := range ids {
		w.rings = append(w.rings, must(keys.NewKeyring(id, g, cert, shares[i])))
	}
}

// create gives a node a new store, which is a newcomer's if there is an outcome.
func (w *world) create(n *node, outcome *membership.History) {
	n.opts = store.Options{Dir: w.tb.TempDir(), Group: w.group, Member: n.id.ID(), Create: true, Outcome: outcome, Retain: n.opts.Retain}
	n.cut = make([]uint64, w.group.Size())
	w.open(n)
}

func (w *world) open(n *node) {
	s := must(store.Open(n.opts))
	w.tb.Cleanup(func() { _ = s.Close() })
	n.store = s
}

func (w *world) reopen(n *node, retain int64) {
	check(w.tb, n.store.Close())
	n.opts.Create, n.opts.Outcome, n.opts.Retain = false, nil, retain
	w.open(n)
}

// seal makes a sender's next batch, which is garbage if it has no messages.
func (w *world) seal(sender, messages, size int) sealed {
	w.slots[sender]++
	slot := protocol.Slot{Sender: sender, Number: w.slots[sender]}
	buf, message := make([]byte, keys.SealPrefix), bytes.Repeat([]byte{byte(len(w.history))}, size)
	buf = batch.Version(w.rings[0].Group().Protocol()).AppendHeader(buf, batch.Header{Runs: batch.Runs{{Messages: messages}}})
	for range messages {
		buf = batch.Append(buf, message)
	}
	c, key := w.rings[slot.Sender].SealWithKey(slot.Number, buf)
	b := sealed{store.Delivery{Slot: slot, Key: key, Messages: messages, Size: len(c.Data)}, c}
	if messages > 0 {
		w.history = append(w.history, b)
	}
	return b
}

// sealMany makes batches of all senders: mostly small, some large and some garbage.
func (w *world) sealMany(count int) (batches []sealed) {
	for i := range count {
		size := 100
		if i%50 == 7 {
			size = 100_000
		}
		batches = append(batches, w.seal((i+i/3)%len(w.members), i%5, size))
	}
	return batches
}

func (w *world) deliver(batches []sealed, to ...*node) {
	for _, n := range to {
		epoch := n.store.Epoch(n.store.Summary().Epoch)
		var write store.Write
		for _, b := range batches {
			write.Held = append(write.Held, epoch.Hold(b.Slot, b.ciphertext))
			write.Deliveries = append(write.Deliveries, b.Delivery)
			n.cut[b.Slot.Sender] = b.Slot.Number
		}
		check(w.tb, epoch.Commit(write))
	}
}

// change begins an epoch with the given members. Only the old members that have delivered every batch advance
// to it.
func (w *world) change(members ...*node) {
	old, cut := w.members, w.slots
	w.enter(must(w.group.Successor(membersOf(members))))
	var outcome *membership.History
	for _, n := range old {
		if slices.Equal(n.cut, cut) {
			w.advance(n)
			outcome = n.store.Membership()
		}
	}
	for _, n := range members {
		if n.store == nil {
			w.create(n, outcome)
		}
	}
}

func (w *world) advance(n *node) {
	check(w.tb, n.store.Advance(w.group, n.cut))
	n.opts.Group, n.cut = w.group, make([]uint64, w.group.Size())
}

// join replaces the first member by a newcomer, and returns the predecessor's members too.
func (w *world) join() (newcomer *node, old []*node) {
	newcomer, old = w.newNode(), w.members
	w.change(append([]*node{newcomer}, old[1:]...)...)
	return newcomer, old
}

// prune leaves a member about that many bytes of history.
func (w *world) prune(n *node, retain int64) {
	w.reopen(n, retain)
	for _, epoch := range n.store.Kept() {
		check(w.tb, n.store.Delete(epoch))
	}
	check(w.tb, n.store.Epoch(w.group.Epoch()).Tidy(store.LowWaterMark{Acked: make([]uint64, w.group.Size())}))
}

func everyone(peer.ID) bool { return true }

func (w *world) serve(nodes ...*node) {
	for _, n := range nodes {
		w.tb.Cleanup(Serve(n.host, w.group.FirstID(), n.store, everyone))
	}
}

// serveBadly makes a member serve its lists correctly, but answer requests for ciphertexts with send.
func (w *world) serveBadly(n *node, send func(v *session, out io.Writer, request []byte) error) {
	srv := &server{store: n.store, allowed: everyone}
	n.host.SetStreamHandler(ProtocolID(w.group.FirstID()), func(stream network.Stream) {
		v := &session{server: srv, ctx: w.tb.Context(), stream: stream, limiter: rate.NewLimiter(rate.Inf, 0)}
		if channel, _ := readOpening(stream); channel == listChannel {
			_ = v.answerAll(v.sendPages)
		} else {
			_ = v.answerAll(func(out io.Writer, request []byte) error { return send(v, out, request) })
		}
		_ = stream.Reset()
	})
}

func (w *world) config(n *node) Config {
	return Config{Host: n.host, First: w.group.FirstID(), Store: n.store, Control: &n.control, Reach: func(ctx context.Context, id peer.ID) error {
		return n.host.Connect(ctx, peer.AddrInfo{ID: id, Addrs: w.nodes[id].host.Addrs()})
	}}
}

// start starts copying, with a deadline just below readTimeout. So a copy that succeeds has not relied on a
// stream timing out. The deadline is safe only in simulated time.
func (w *world) start(n *node) (result <-chan error, cancel func()) {
	ctx, cancel := context.WithTimeout(w.tb.Context(), readTimeout-time.Second)
	done, cfg := make(chan error, 1), w.config(n)
	go func() { done <- Copy(ctx, cfg) }()
	return done, cancel
}

func (w *world) copyTo(n *node) {
	w.tb.Helper()
	result, cancel := w.start(n)
	defer cancel()
	check(w.tb, <-result)
}

// verify compares what a node has with the end of the true history, and returns its oldest index.
func (w *world) verify(n *node) (oldest uint64) {
	w.tb.Helper()
	summary := n.store.Summary()
	var got []store.Batch
	for index := summary.Oldest; index <= summary.Delivered; {
		got = append(got, must(n.store.Batches(index))...)
		index = got[len(got)-1].FirstIndex + uint64(got[len(got)-1].Messages)
	}
	for i, want := range w.history[len(w.history)-len(got):] {
		plaintext := must(keys.Decrypt(want.Key, want.ciphertext.Data, nil))
		if got[i].Delivery != want.Delivery || !bytes.Equal(must(n.store.Plaintext(got[i])), plaintext) {
			w.tb.Fatalf("index %d has slot %v, which differs from the true %v", got[i].FirstIndex, got[i].Slot, want.Slot)
		}
	}
	if summary.Copying || summary.Oldest == 1 && len(got) != len(w.history) {
		w.tb.Fatalf("has %d of %d batches, and copying is %v", len(got), len(w.history), summary.Copying)
	}
	return summary.Oldest
}

func (w *world) verifyWhole(n *node) {
	w.tb.Helper()
	if oldest := w.verify(n); oldest != 1 {
		w.tb.Fatalf("history begins at %d", oldest)
	}
}
