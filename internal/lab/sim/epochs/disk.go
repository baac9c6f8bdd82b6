package epochs

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/closing"
	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
	"github.com/bcrb-net/bcrb/protocol"
)

// A disk is what a seat keeps through a crash, and all that others can see of it.
type disk struct {
	records       map[string][]byte
	held, readied map[protocol.Slot]*batch
	log           []protocol.Frame
	own           []*batch
	encoded       [][]byte // our statements
	said          []closing.Statement
	outcome       *closing.Outcome // once the whole cut is delivered
}

// A write is one turn of both machines. It lands whole or not at all, and they run on
// meanwhile.
type write struct {
	held      []*batch
	broadcast protocol.Turn
	closing   closing.Turn
	finished  bool
}

func newDisk() disk {
	return disk{records: map[string][]byte{}, held: map[protocol.Slot]*batch{}, readied: map[protocol.Slot]*batch{}}
}

// holding returns the ciphertext that we last took for a slot.
func (s *seat) holding(slot protocol.Slot) *batch {
	for _, wr := range [...]*write{&s.next, s.writing} {
		if wr == nil {
			continue
		}
		for _, b := range slices.Backward(wr.held) {
			if b.slot == slot {
				return b
			}
		}
	}
	return s.held[slot]
}

// save moves the writes along, and reports whether there were any.
func (s *seat) save() (moved bool) {
	w := s.world()
	if s.writing != nil && w.chance(w.sky.speed) {
		s.land()
		moved = true
	}
	if s.engine == nil || s.writing != nil || !s.broadcast.HasOutput() && !s.closing.HasOutput() {
		return moved
	}
	s.writing = &write{s.next.held, s.broadcast.Flush(), s.closing.Flush(), s.broadcast.Finished()}
	s.next = write{}
	if w.chance(w.sky.speed) && !s.node.falls() {
		s.land()
	}
	return true
}

func (s *seat) land() {
	wr := s.writing
	s.writing = nil
	for _, records := range [...][]protocol.Record{wr.broadcast.Records, wr.closing.Records} {
		for _, r := range records {
			if r.Value == nil {
				delete(s.records, string(r.Key))
			} else {
				s.records[string(r.Key)] = r.Value
			}
		}
	}
	for _, b := range wr.held {
		s.held[b.slot] = b
	}
	for _, f := range wr.broadcast.Frames {
		s.send(f)
	}
	for _, data := range wr.closing.Statements {
		s.state(data)
	}
	for _, member := range wr.closing.Cheats {
		s.world().counts[countCheats]++
		s.blame(member, "a bad share of a coin")
	}
	for _, slot := range wr.broadcast.Delivered {
		s.node.show(s.held[slot])
	}
	if wr.finished {
		s.finish()
	}
}

func (s *seat) send(f protocol.Frame) {
	w, b := s.world(), s.held[f.Slot]
	s.log = append(s.log, f)
	if w.trace != nil {
		w.detail("%d sends %v %d/%d of %v", s.node.id, f.Kind, s.in.people[f.Slot.Sender], f.Slot.Number, s.in)
	}
	switch f.Kind {
	case protocol.Init:
		s.own = append(s.own, b)
		s.in.offer(b)
		s.accept(b)
	case protocol.Ready:
		s.readied[f.Slot] = w.batchOf(f.Digest)
	case protocol.Reveal:
		w.counts[countReveals]++
	}
	if f.Kind >= protocol.Ack && f.Share == b.share(s.self) && w.judge.Shared(s.node.id, b.Batch) {
		w.coalition.readable = append(w.coalition.readable, b)
	}
}

// accept tells the user the seqs of a text, unless it was told in an earlier epoch.
func (s *seat) accept(b *batch) {
	n := s.node
	if len(n.owed) > 0 && n.owed[0] == b.Text {
		n.owed = n.owed[1:]
		s.resealing--
		n.w.counts[countResealed]++
		return
	}
	n.w.judge.Accepted(b.Text, n.published+1)
	n.published += uint64(b.Messages)
}

func (s *seat) state(data []byte) {
	w, statement := s.world(), sure(closing.Decode(data, s.in.size()))
	s.encoded, s.said = append(s.encoded, data), append(s.said, statement)
	if w.trace != nil {
		w.detail("%d says %v in %v about %d: round %d, %v, %v", s.node.id, statement.Word, s.in,
			s.in.people[statement.Subject], statement.Round, statement.Values, statement.Report.Committed)
	}
	if statement.Word == closing.Stop {
		successor := w.epochs[statement.Report.Successor]
		w.note("%d stops for %v at %v", s.node.id, successor, statement.Report.Committed)
		w.judge.Stopped(s.node.id, successor.Epoch)
		if s.in.stoppedFor != nil && s.in.stoppedFor != successor {
			w.counts[countRivalStops]++
		}
		if s.in.stoppedFor == nil && w.racing && !w.sky.calm {
			w.race(s)
		}
		s.in.stoppedFor = successor
	}
}

// finish leaves a seat that only serves.
func (s *seat) finish() {
	w := s.world()
	s.outcome, s.engine, s.node.due = s.closing.Outcome(), nil, true
	successor := w.epochs[s.outcome.Successor]
	if successor == nil {
		w.judge.Fail(judge.Authority, "%d ended %v in a successor that nobody proposed", s.node.id, s.in)
		return
	}
	w.note("%d finishes %v at %v, for %v", s.node.id, s.in, s.outcome.Cut, successor)
	w.judge.Finished(s.node.id, successor.Epoch)
	w.ended(s.in, successor)
}
