package sim

import (
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/protocol"
)

// A disk is what outlives a crash, besides the log and the history.
type disk struct {
	records map[string][]byte
	held    map[protocol.Slot]*batch
	queued  int // as the records have it
}

// A write is one turn on its way to the disk. It lands whole or not at all, and
// the machine runs on meanwhile.
type write struct {
	records []protocol.Record
	held    []*batch
	queued  int

	// These wait for it to land.
	entries []entry
	shown   []delivery
	answers []answer
}

type delivery struct {
	batch *batch
	text  string
}

// holding returns the ciphertext that we last took for a slot, or nil.
func (r *replica) holding(s protocol.Slot) *batch {
	for _, wr := range [...]*write{&r.next, r.writing} {
		if wr == nil {
			continue
		}
		for _, b := range slices.Backward(wr.held) {
			if b.slot == s {
				return b
			}
		}
	}
	return r.disk.held[s]
}

func (r *replica) beginWrite() {
	turn, wr := r.machine.Flush(), r.next
	wr.records, wr.entries = turn.Records, make([]entry, len(turn.Frames))
	for i := range turn.Frames {
		wr.entries[i] = r.entryOf(&turn.Frames[i])
	}
	for _, s := range turn.Equivocated {
		r.blame(s.Sender, s, protocol.Equivocation)
	}
	for _, s := range turn.Delivered {
		wr.shown = append(wr.shown, delivery{r.holding(s), r.opened[s]})
		delete(r.opened, s)
	}
	for sender := range r.w.size() {
		p := r.machine.Progress(sender)
		wr.queued += int(p.Committed - p.Delivered)
	}
	if r.w.chance(0.1) { // counting is slow
		r.measure(len(turn.Records))
	}
	r.next, r.writing = write{}, &wr
}

func (r *replica) entryOf(f *protocol.Frame) entry {
	if f.Kind == protocol.Ack {
		return entry{f.Kind, f.Slot, r.holding(f.Slot), &f.Share}
	}
	return entry{f.Kind, f.Slot, r.w.batches[f.Digest], nil}
}

func (r *replica) measure(writing int) {
	stats := r.machine.Stats()
	r.w.counts[countBlocked] += uint64(stats.BlockedVotes)
	if r.isCorrect() {
		r.w.checker.Holds(r.id, check.Usage{
			OpenSlots: stats.OpenSlots, PendingAcks: stats.PendingAcks, Cached: stats.Cached,
			Writing: writing, Stored: len(r.disk.records), Queued: r.disk.queued,
		})
	}
}

func (r *replica) endWrite() {
	wr := r.writing
	for _, record := range wr.records {
		if record.Value == nil {
			delete(r.disk.records, string(record.Key))
		} else {
			r.disk.records[string(record.Key)] = record.Value
		}
	}
	for _, b := range wr.held {
		r.disk.held[b.slot] = b
	}
	r.disk.queued, r.writing = wr.queued, nil
	r.release(wr)
}

// release lets the world see a turn.
func (r *replica) release(wr *write) {
	for _, d := range wr.shown {
		r.show(d.batch, d.text)
	}
	for _, e := range wr.entries {
		r.send(e)
		if e.kind == protocol.Init {
			r.accept(e.batch)
		}
	}
	for _, a := range wr.answers {
		a.deliver(r.id)
	}
}

func (r *replica) crash() {
	r.w.counts[countCrashes]++
	if r.machine.HasOutput() || r.writing != nil && len(r.writing.entries) > 0 {
		r.w.counts[countLostTurns]++
	}
	r.w.note(protocol.Slot{}, "%d crashes", r.id)
	*r = replica{peer: r.peer, disk: r.disk, heard: r.heard}
}

// start builds a machine from the disk alone.
func (r *replica) start() {
	machine, err := protocol.New(protocol.Config{
		Members: r.w.size(), Self: r.id, Window: r.w.window, Cache: r.w.cache,
		Load: r.load, Share: r.share,
	})
	must(err)
	r.machine, r.opener, r.opened = machine, r.w.cipher.opener(r.id), map[protocol.Slot]string{}
}

func (r *replica) load(key []byte) ([]byte, error) {
	if r.machine != nil {
		r.w.counts[countReloaded]++
	}
	return r.disk.records[string(key)], nil
}

func (r *replica) share(s protocol.Slot) (protocol.Share, error) {
	b := r.holding(s)
	if b == nil {
		return protocol.Share{}, fmt.Errorf("member %d commits %v without its ciphertext", r.id, s)
	}
	r.countPath(b)
	return r.w.cipher.share(r.id, b), nil
}

// restart resumes each log at the position that the machine has stored.
func (r *replica) restart() {
	r.w.note(protocol.Slot{}, "%d restarts", r.id)
	r.start()
	delivered := make([]uint64, r.w.size())
	for member := range delivered {
		p := r.machine.Progress(member)
		r.cursor[member], delivered[member] = int(p.Position), p.Delivered
	}
	if r.isCorrect() {
		r.w.checker.Restarted(r.id, r.machine.Progress(r.id).Proposed, delivered)
		for _, a := range r.w.adversaries {
			a.reconnect(r.peer)
		}
	}
	r.settle()
}
