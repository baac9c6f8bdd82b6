package store

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

const (
	small = 100
	large = inlineLimit + 100
)

// A scenario is a list of actions on a store, across several epochs. Each action is atomic, and comes with
// what the store must hold after it.
type scenario struct {
	testing.TB
	opts    Options
	actions []action
	now     expected

	ring    *keys.Keyring
	people  []keys.Member
	group   *keys.Group
	slots   []uint64 // each member's last slot in this epoch
	cut     []uint64
	pending []plainBatch // our batches that are sealed and not delivered
	random  *rand.ChaCha8
}

type action struct {
	do    func(*Store) error
	after expected
}

// A plainBatch is a batch together with its plaintext.
type plainBatch struct {
	Copied
	text []byte
}

func newScenario(t testing.TB, member int) *scenario {
	opts := testOptions(t, nil)
	opts.Member = opts.Group.Member(member).ID
	p := &scenario{TB: t, opts: opts, ring: newRing(t), people: opts.Group.Members(), random: rand.NewChaCha8([32]byte{})}
	p.now = expected{membership: membership.New(opts.Group), seqs: make([]uint64, testMembers)}
	p.begin(opts.Group)
	return p
}

// newcomer returns the scenario of a member that joins at the start of the present epoch.
func (p *scenario) newcomer(member int) *scenario {
	n := newScenario(p.TB, member)
	n.opts.Group, n.opts.Outcome = p.group, p.now.membership
	n.now = expected{
		membership: p.now.membership, seqs: slices.Clone(p.now.seqs), history: slices.Clone(p.now.history),
		uncopied: len(p.now.history), copying: true, published: p.now.seqs[member], delivered: p.now.delivered,
	}
	n.actions = nil
	n.begin(p.group)
	return n
}

func (p *scenario) begin(g *keys.Group) {
	p.group, p.slots, p.cut = g, make([]uint64, g.Size()), make([]uint64, g.Size())
	if p.now.membership.Lists(g.Epoch(), p.opts.Member) {
		p.now.open = append(p.now.open, openEpoch{number: g.Epoch()})
	}
	if len(p.actions) == 0 {
		p.add(func(*Store) error { return nil })
	}
}

func (p *scenario) add(do func(*Store) error) {
	p.actions = append(p.actions, action{do, p.now.clone()})
}

func (p *scenario) self() int {
	author, _ := p.now.membership.Author(p.opts.Member)
	return author
}

func (p *scenario) slotOf(b plainBatch) protocol.Slot {
	member, _ := p.now.membership.Number(b.Epoch, p.people[b.Author].ID)
	return protocol.Slot{Sender: member, Number: b.Slot}
}

func (p *scenario) write(author, messages, size int) plainBatch {
	var b plainBatch
	b.Author, b.Messages = author, messages
	noise := make([]byte, size)
	_, _ = p.random.Read(noise)
	if p.group.Protocol() > 1 {
		b.text = headerOf(b)
	}
	b.text = append(batch.Append(b.text, noise), make([]byte, max(messages-1, 0))...)
	return b
}

// headerOf returns a batch header with no time, and with all messages on the empty topic.
func headerOf(b plainBatch) []byte { return []byte{0, 1, 0, byte(b.Messages)} }

// encrypt puts a batch into its author's next slot.
func (p *scenario) encrypt(b plainBatch) plainBatch {
	b.Epoch = p.group.Epoch()
	sender := p.slotOf(b).Sender
	p.slots[sender]++
	b.Slot = p.slots[sender]
	c, key := p.ring.SealWithKey(b.Slot, append(make([]byte, keys.SealPrefix), b.text...))
	b.Data, b.Digest, b.Key = c.Data, c.Digest, key
	return b
}

// commit adds an action that commits w. It adds a record of each per-epoch kind to the write, and holds the
// given batch's ciphertext.
func (p *scenario) commit(w Write, held plainBatch) {
	open := &p.now.open[len(p.now.open)-1]
	open.commits++
	w.Frames, w.Statements = []protocol.Frame{open.frame(open.commits)}, [][]byte{open.text(open.commits)}
	w.Records = []protocol.Record{{Key: []byte("last"), Value: open.text(open.commits)}}
	w.Cursors, w.Marks = map[int]wire.Cursor{0: {Position: open.commits}}, map[int]wire.Mark{0: {Position: open.commits}}
	slot := p.slotOf(held)
	p.add(func(s *Store) error {
		w, e := w, latest(s)
		if held.Data != nil {
			w.Held = []*Held{e.Hold(slot, keys.Ciphertext{Data: held.Data, Digest: held.Digest})}
		}
		return e.Commit(w)
	})
}

func (p *scenario) delivery(b plainBatch) Write {
	slot := p.slotOf(b)
	b.Index, b.FirstSeq = p.now.delivered+1, p.now.seqs[b.Author]+1
	p.now.delivered += uint64(b.Messages)
	p.now.seqs[b.Author] += uint64(b.Messages)
	p.cut[slot.Sender] = slot.Number
	if b.Messages > 0 {
		p.now.history = append(p.now.history, b)
	}
	return Write{Deliveries: []Delivery{{Slot: slot, Key: b.Key, Messages: b.Messages, Size: len(b.Data)}}}
}

// deliverPeer delivers another member's batch, which is garbage if it has no messages.
func (p *scenario) deliverPeer(author, messages, size int) {
	b := p.encrypt(p.write(author, messages, size))
	p.commit(p.delivery(b), b)
}

// holdVoid stores another member's batch that will never be delivered.
func (p *scenario) holdVoid(author, size int) {
	b := p.encrypt(p.write(author, 1, size))
	p.now.void = append(p.now.void, b)
	p.commit(Write{}, b)
}

// accept gives seqs to new messages of ours.
func (p *scenario) accept(messages, size int) plainBatch {
	b := p.write(p.self(), messages, size)
	b.FirstSeq = p.now.published + 1
	p.now.published += uint64(messages)
	return b
}

// entry returns the batch as an entry of the publish queue. Only a batch of epoch 0 needs a header added.
func (b plainBatch) entry() Queued {
	text, _ := batch.Version(1).Convert(b.text, QueueVersion)
	if bytes.HasPrefix(b.text, headerOf(b)) {
		text = b.text
	}
	return Queued{Seqs{b.FirstSeq, b.FirstSeq + uint64(b.Messages) - 1}, text}
}

func (p *scenario) seal(b plainBatch, dequeued ...uint64) {
	b = p.encrypt(b)
	p.pending = append(p.pending, b)
	p.commit(Write{Sealed: []Sealed{{Seqs: b.entry().Seqs, Slot: b.Slot, Key: b.Key, Dequeued: dequeued}}}, b)
}

func (p *scenario) publish(messages, size int) { p.seal(p.accept(messages, size)) }

func (p *scenario) enqueue(messages, size int) {
	b := p.accept(messages, size)
	p.now.queue = append(slices.Clip(p.now.queue), b)
	p.commit(Write{Queued: []Queued{b.entry()}}, plainBatch{})
}

func (p *scenario) dequeue() {
	b := p.now.queue[0]
	p.now.queue = p.now.queue[1:]
	p.seal(b, b.FirstSeq)
}

func (p *scenario) deliverOwn() {
	b := p.pending[0]
	p.pending = p.pending[1:]
	p.commit(p.delivery(b), plainBatch{})
}

// change ends the epoch, and begins a successor whose members are the given authors.
func (p *scenario) change(authors ...int) {
	var members []keys.Member
	for _, author := range authors {
		members = append(members, p.people[author])
	}
	successor, err := p.group.Successor(members)
	check(p, err)
	var seqs []uint64
	for _, author := range p.now.membership.Epochs[p.group.Epoch()].Authors {
		seqs = append(seqs, p.now.seqs[author])
	}
	p.now.membership = p.now.membership.Next(seqs, successor)
	p.now.void = append(p.now.void, p.pending...)
	p.now.queue, p.pending = slices.Concat(p.pending, p.now.queue), nil
	for i, b := range p.now.queue {
		p.now.queue[i].text = b.entry().Plaintext
	}
	if !slices.Contains(authors, p.self()) {
		p.now.queue = nil
	}
	cut := p.cut
	p.begin(successor)
	p.add(func(s *Store) error { return s.Advance(successor, cut) })
}

func (p *scenario) delete(number uint64) {
	p.now.open = slices.DeleteFunc(p.now.open, func(e openEpoch) bool { return e.number == number })
	p.add(func(s *Store) error { return s.Delete(number) })
}

// insertCopied inserts the next count batches of copied history, and marks the first as unproven.
func (p *scenario) insertCopied(count int, done bool) {
	var batches []Copied
	for range count {
		p.now.uncopied--
		batches = append(batches, p.now.history[p.now.uncopied].Copied)
	}
	if count > 0 {
		batches[0].Unproven = true
		p.now.unproven++
	}
	p.now.copying = !done
	p.add(func(s *Store) error { return s.InsertCopied(batches, done) })
}

// tidy tidies the store as if every member were up to date.
func (p *scenario) tidy() {
	h := LowWaterMark{Passed: p.now.open[len(p.now.open)-1].commits, Acked: slices.Clone(p.cut)}
	p.add(func(s *Store) error { return latest(s).Tidy(h) })
}

// perform runs the actions starting at index from, and returns the index of the last one that succeeded.
func (p *scenario) perform(s *Store, from int) (confirmed int, err error) {
	for i := from; i < len(p.actions); i++ {
		if err := p.actions[i].do(s); err != nil {
			return i - 1, fmt.Errorf("act %d: %w", i, err)
		}
	}
	return len(p.actions) - 1, nil
}

// threeEpochs is a member that passes through three epochs, in which its member number and the group's size
// change. At the end, its publish queue holds messages from both of the ended epochs.
func threeEpochs(t testing.TB) *scenario {
	p := newScenario(t, 1)
	p.deliverPeer(0, 2, large)
	p.deliverPeer(2, 0, small)
	p.publish(3, small)
	p.deliverOwn()
	p.deliverPeer(2, 1, large)
	p.publish(1, large)
	p.publish(2, small)
	p.publish(4, small)
	p.enqueue(2, small)
	p.holdVoid(3, large)
	p.change(1, 2, 3)
	p.deliverPeer(3, 0, small)
	p.dequeue()
	p.dequeue()
	p.deliverPeer(3, 2, large)
	p.deliverOwn()
	p.deliverPeer(2, 5, small)
	p.change(0, 1, 2, 3)
	return p
}
