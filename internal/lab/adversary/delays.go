package adversary

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// The behaviours in this file break no rule, and are only late. For each, Tried counts what was delayed.

// ackLag is by how many slots a [Late] member delays the ACKs for its own batches. The delay is long enough
// that their decryption shares come too late to be of use, but short enough that no peer counts it as a fault.
const ackLag = 2 * protocol.Window

// Late delays one kind of frame to the members in To, its victims. It also sends the decryption shares for its
// own batches too late to be of use, so everyone needs the victims' shares and is slowed down with them. Later
// frames overtake a delayed frame wherever a correct log could have that order, so the victims know what they
// are missing.
type Late struct {
	To    []string // members' names
	Kind  protocol.Kind
	Delay time.Duration
}

func (b Late) install(m *Member) {
	acks := make([][]entry, m.group.Size())
	late := make([][]entry, m.group.Size())
	release := func(to int) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.logs[to].entries, late[to] = append(m.logs[to].entries, late[to][0]), late[to][1:]
		m.settle()
	}
	m.hooks.show = func(to int, e entry) []entry {
		if e.hasShare() && e.Slot.Sender == m.self {
			acks[to] = append(acks[to], e)
			if len(acks[to]) <= ackLag {
				return nil
			}
			e, acks[to] = acks[to][0], acks[to][1:]
		}
		// No frame for a slot may follow that slot's ACK, so an ACK must wait for all delayed frames before
		// it.
		if !m.among(b.To, to) || !e.is(b.Kind) && (!e.is(protocol.Ack) || len(late[to]) == 0) {
			return []entry{e}
		}
		late[to] = append(late[to], e)
		m.tried.Add(1)
		time.AfterFunc(b.Delay, func() { release(to) })
		return nil
	}
	m.ignoreRepair(b.To)
}

// Unsteady sends an ECHO for only one slot in Every. A batch commits faster if enough ECHOs arrive, so the
// other members wait a little for the last one. Unsteady sends ECHOs just often enough that they keep waiting
// for its ECHO, mostly in vain.
type Unsteady struct{ Every uint64 }

func (b Unsteady) install(m *Member) {
	m.hooks.show = func(_ int, e entry) []entry {
		if e.Kind != protocol.Echo || e.Slot.Number%b.Every == 0 {
			return []entry{e}
		}
		m.tried.Add(1)
		return nil
	}
}

// Trickle sends its victims its log in small steps, with a pause after each.
type Trickle struct {
	To    []string // members' names
	Step  int      // bytes
	Pause time.Duration
}

func (b Trickle) install(m *Member) {
	m.hooks.serve = func(w *logWriter) error {
		if m.among(b.To, w.peer) {
			w.pace = b.pace(m)
		}
		return m.serveShown(w)
	}
}

func (b Trickle) pace(m *Member) func(*stream, []byte) error {
	return func(s *stream, message []byte) error {
		for step := range slices.Chunk(message, b.Step) {
			m.tried.Add(1)
			if _, err := s.raw.Write(step); err != nil {
				return err
			}
			if err := task.Sleep(s.ctx, b.Pause); err != nil {
				return err
			}
		}
		return nil
	}
}

// LateRepair answers each request for repair correctly, but after a delay. If Step is set, it sends only that
// many bytes after each delay.
type LateRepair struct {
	Delay time.Duration
	Step  int
}

func (b LateRepair) install(m *Member) {
	m.hooks.answer = func(s *stream, q wire.Query) error {
		if b.Step > 0 {
			s.pace = Trickle{Step: b.Step, Pause: b.Delay}.pace(m)
			return m.answerHonestly(s, q)
		}
		m.tried.Add(1)
		if err := task.Sleep(s.ctx, b.Delay); err != nil {
			return err
		}
		return m.answerHonestly(s, q)
	}
}

// LateReports reports how far it has read in each log only once in every Delay.
type LateReports struct{ Delay time.Duration }

func (b LateReports) install(m *Member) {
	m.hooks.report = func(position uint64) ([]byte, time.Duration) {
		m.tried.Add(1)
		return wire.AppendReport(nil, position), max(b.Delay, time.Millisecond)
	}
}

// All is several behaviours in one member.
type All []Behaviour

func (all All) install(m *Member) {
	for _, b := range all {
		b.install(m)
	}
}
