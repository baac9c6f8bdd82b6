package epochs

import (
	"math"
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/closing"
	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
	"github.com/bcrb-net/bcrb/protocol"
)

// A seat is one node's part in one epoch: what an engine and its streams do.
type seat struct {
	node *node
	in   *epoch
	self int
	disk
	*engine // nil while the node is down, and once it has finished and only serves
}

// An engine is what a crash loses.
type engine struct {
	broadcast *protocol.Machine
	closing   *closing.Machine

	greeted     set   // members that have shaken hands
	read, heard []int // by member: how far into its log, and its statements
	openings    []protocol.Opening
	resealing   int // how many owed texts are in writes that have not landed
	next        write
	writing     *write

	plot plot // what the coalition has told it
}

func (s *seat) world() *world { return s.node.w }

// boot builds the machines from the disk alone.
func (s *seat) boot() {
	if s.outcome != nil {
		return
	}
	w, n := s.world(), s.in.size()
	load := func(key []byte) ([]byte, error) { return s.records[string(key)], nil }
	s.engine = &engine{read: make([]int, n), heard: make([]int, n)}
	s.broadcast = sure(protocol.New(protocol.Config{
		Members: n, Self: s.self, Window: w.window, Cache: w.cache, Load: load,
		Share: func(slot protocol.Slot) (protocol.Share, error) { return s.holding(slot).share(s.self), nil },
	}))
	s.closing = sure(closing.New(closing.Config{
		Members: n, Self: s.self, Broadcast: s.broadcast, Said: s.encoded, Load: load,
		Coin: func(subject, round uint8) closing.Tosser {
			w.counts[countCoins]++
			return newCoin(s.in.file, s.self, subject, round, w.seed, w.real)
		},
	}))
	for member := range s.read {
		s.read[member] = int(s.broadcast.Progress(member).Position)
	}
	s.greet(s.self)
}

// running reports whether the seat applies the rules, which waits for n−f−1 handshakes.
func (s *seat) running() bool { return s.engine != nil && s.greeted.Len() >= s.in.group.Threshold() }

func (s *seat) greet(member int) {
	if s.running() {
		return
	}
	s.greeted |= only(member)
	if s.running() {
		s.node.due = true
		s.settle()
	}
}

// peer returns the seat of a correct member that serves the epoch over an open link, or nil.
func (s *seat) peer(member int) *seat {
	other := s.in.seats[member]
	if other == nil || other == s || !other.node.up || s.world().sky.stalls(s.node, other.node, streams) {
		return nil
	}
	return other
}

// work gives the seat a moment, and reports whether anything moved.
func (s *seat) work() (moved bool) {
	w := s.world()
	for i, first := 0, w.IntN(s.in.size()); i < s.in.size() && s.engine != nil; i++ {
		if other := s.peer((first + i) % s.in.size()); other != nil {
			moved = s.follow(other) || moved
		}
	}
	w.coalition.visit(s)
	if !s.running() {
		return moved
	}
	s.limitEchoes()
	if w.chance(w.sky.repair) {
		moved = s.repair() || moved
	}
	moved = s.open() || moved
	return s.save() || moved
}

// limitEchoes moves the limits in a storm, and lifts them in a calm. A seat that has stopped
// only ever lowers them, for the epoch must close without another ECHO.
func (s *seat) limitEchoes() {
	w, stopped := s.world(), s.broadcast.Stopped()
	if w.sky.calm && stopped || !w.sky.calm && !w.chance(w.sky.limit) {
		return
	}
	for sender := range s.in.size() {
		last := uint64(math.MaxUint64)
		if stopped {
			last = 0
		} else if !w.sky.calm {
			last = s.broadcast.Progress(sender).Committed + uint64(w.IntN(3))
		}
		s.broadcast.LimitEchoes(sender, last)
	}
	if stopped {
		w.counts[countMuted]++
	}
	s.settle()
}

func (s *seat) follow(other *seat) (moved bool) {
	w, from := s.world(), other.self
	if !s.running() {
		moved = !s.greeted.Has(from)
		s.greet(from)
		return moved
	}
	if s.read[from] < len(other.log) && !w.sky.stalls(s.node, other.node, logs) && w.chance(w.sky.speed) {
		for _, f := range other.log[s.read[from]:min(len(other.log), s.read[from]+w.burst())] {
			if !s.take(from, f) {
				break
			}
			s.read[from]++
			moved = true
		}
	}
	if s.heard[from] < len(other.said) && !w.sky.stalls(s.node, other.node, statements) && w.chance(w.sky.speed) {
		for _, statement := range other.said[s.heard[from]:min(len(other.said), s.heard[from]+w.burst())] {
			s.closing.Hear(from, statement)
			s.heard[from]++
		}
		moved = true
	}
	if moved {
		s.settle()
	}
	return moved
}

// take reads a frame, unless it has to wait.
func (s *seat) take(from int, f protocol.Frame) bool {
	w := s.world()
	verdict := sure(s.broadcast.Read(from, f))
	if outcome := s.closing.Outcome(); outcome != nil && f.Slot.Number > outcome.Cut[f.Slot.Sender] {
		w.counts[countVoidFrames]++
	}
	if verdict.Hold {
		s.next.held = append(s.next.held, w.batchOf(f.Digest))
	}
	if verdict.Fault != "" {
		s.blame(from, string(verdict.Fault))
	}
	return !verdict.Paused
}

func (s *seat) blame(member int, reason string) {
	s.world().judge.Blamed(s.node.id, s.in.people[member], reason)
}

func (s *seat) settle() {
	must(s.broadcast.Settle())
	if s.closing.Settle() {
		must(s.broadcast.Settle())
	}
}

// publish seals what is owed from earlier epochs, and only then anything new.
func (s *seat) publish(fresh bool) bool {
	if !s.running() || !fresh && s.resealing == len(s.node.owed) {
		return false
	}
	slot, room := s.broadcast.NextSlot()
	if !room {
		return false
	}
	w := s.world()
	text := &judge.Text{Author: s.node.id, Messages: 1 + w.IntN(3)}
	if s.resealing < len(s.node.owed) {
		text = s.node.owed[s.resealing]
		s.resealing++
	}
	b := w.seal(s.in, slot, text)
	s.next.held = append(s.next.held, b)
	must(s.broadcast.Propose(slot, b.digest()))
	s.settle()
	return true
}

// open decrypts some of the batches that have their shares, so they end out of order.
func (s *seat) open() (moved bool) {
	s.openings = append(s.openings, s.broadcast.Openings()...)
	s.openings = slices.DeleteFunc(s.openings, func(o protocol.Opening) bool {
		if !s.world().chance(s.world().sky.speed) {
			return false
		}
		var bad []int
		for _, given := range o.Shares {
			if given.Share != s.holding(o.Slot).share(given.Member) {
				bad = append(bad, given.Member)
				s.blame(given.Member, string(protocol.BadShare))
			}
		}
		s.broadcast.Opened(o.Slot, len(o.Shares)-len(bad) >= s.in.group.Threshold(), bad)
		moved = true
		return true
	})
	if moved {
		s.settle()
	}
	return moved
}

// repair takes what the peers have on their disks. It reports whether that led to anything.
func (s *seat) repair() bool {
	for _, want := range slices.Collect(s.broadcast.Wants()) {
		for member := range s.in.size() {
			other := s.peer(member)
			if other == nil {
				continue
			}
			if b := other.held[want.Slot]; b != nil && want.Ciphertext && s.broadcast.RepairCiphertext(want.Slot, b.digest()) {
				s.next.held = append(s.next.held, b)
			}
			if b := other.readied[want.Slot]; b != nil && want.Readies {
				s.broadcast.RepairReady(member, want.Slot, b.digest())
			}
		}
	}
	s.settle()
	return s.broadcast.HasOutput()
}
