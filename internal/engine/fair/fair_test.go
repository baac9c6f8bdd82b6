package fair

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

const (
	ms  = time.Millisecond
	mib = 1 << 20
)

// A flow is a simulated sender. It offers batches at a fixed interval, as far as its window allows.
type flow struct {
	size  int
	every time.Duration

	offered, committed uint64
	due                time.Duration
	held               bool
}

func (f *flow) rate(over time.Duration) float64 {
	return float64(f.committed) * float64(f.size+batchCost) / over.Seconds()
}

// run simulates the flows against one member, in steps of one millisecond. A batch commits only if that
// member admits it. The member works through "capacity" units of cost a second, and its writes wait behind
// the backlog. run returns for how long the writes were queueing.
func run(members int, capacity float64, length time.Duration, flows ...*flow) (queued time.Duration) {
	s, start := New(make([]uint64, members), 0), time.Unix(1, 0)
	backlog, turn := 0.0, 0
	s.Wrote(ms / 2)
	for t := time.Duration(0); t < length; t += ms {
		now := start.Add(t)
		for sender, f := range flows {
			for ; f.due <= t && f.offered < f.committed+protocol.Window; f.due = t + f.every {
				f.offered++
				s.OnCiphertext(now, protocol.Slot{Sender: sender, Number: f.offered}, f.size)
			}
		}
		s.Admit(now)
		for sender, f := range flows {
			f.held = f.held || s.HeldBack(now, sender) == OverShare
		}
		// Senders with an admitted batch take turns, one batch each, so senders of large batches get more of
		// the capacity.
		for i := 0; i < len(flows) && backlog < capacity/50; i++ {
			turn = (turn + 1) % len(flows)
			if f := flows[turn]; f.committed < s.Admitted(turn) {
				f.committed++
				backlog += float64(f.size + batchCost)
				s.Committed(now, protocol.Slot{Sender: turn, Number: f.committed})
			}
		}
		backlog = max(backlog-capacity/1000, 0)
		write := ms/2 + time.Duration(backlog/capacity*float64(time.Second))
		s.Wrote(write)
		if write > 5*ms {
			queued += ms
		}
	}
	return queued
}

const (
	capacity = 80 * mib
	length   = 20 * time.Second
)

func TestBulliesGetLittleMoreThanTheOthers(t *testing.T) {
	for _, c := range []struct{ members, bullies int }{{4, 1}, {7, 2}, {16, 5}} {
		var flows []*flow
		for i := range c.members {
			if flows = append(flows, &flow{size: 256 << 10}); i < c.bullies {
				flows[i].size = 4 * mib
			}
		}
		run(c.members, capacity, length, flows...)
		var total float64
		for i, f := range flows {
			total += f.rate(length)
			if i >= c.bullies && f.rate(length) < 0.6*capacity/float64(c.members) {
				t.Errorf("of %d, sender %d gets %.1f MiB/s", c.members, i, f.rate(length)/mib)
			}
		}
		if total < 0.9*capacity {
			t.Errorf("%d members carry only %.1f MiB/s", c.members, total/mib)
		}
	}
}

func TestALightSenderMostlyFindsNoQueue(t *testing.T) {
	for _, bully := range []*flow{{size: 4 * mib}, {size: 32 << 10}} {
		light := &flow{size: 200, every: 50 * ms}
		if queued := run(4, capacity, length, bully, light); queued > length/2 {
			t.Errorf("beside batches of %d, there is a queue for %v of %v", bully.size, queued, length)
		}
		if !bully.held || light.held || bully.rate(length) < minCapTotal/4 {
			t.Errorf("held back: the bully %v at %.1f MiB/s, the other %v", bully.held, bully.rate(length)/mib, light.held)
		}
	}
}

func TestNobodyIsHeldBackWithoutCause(t *testing.T) {
	for name, flows := range map[string][]*flow{
		"alone":         {{size: 4 * mib}},
		"among equals":  {{size: 256 << 10}, {size: 256 << 10}, {size: 256 << 10}},
		"room to spare": {{size: 64 << 10, every: 3 * ms}, {size: 200, every: 50 * ms}},
	} {
		run(4, capacity, length, flows...)
		for sender, f := range flows {
			if f.held {
				t.Errorf("%s: sender %d is held back", name, sender)
			}
		}
	}
}

// The sender gets each batch through at whichever member admits it first. The other members learn of it only
// when it commits.
func TestMemberRateBindsWhicheverMemberEchoes(t *testing.T) {
	const rate = mib
	for seed := range uint64(50) {
		rng, start := rand.New(rand.NewPCG(seed, 0)), time.Unix(1, 0)
		limiters := make([]*Shares, 1+seed%4)
		for i := range limiters {
			limiters[i] = New(make([]uint64, 7), rate)
		}
		largest, stored, now := 1<<(10+rng.IntN(13)), 0, start
		for slot := (protocol.Slot{Number: 1}); now.Sub(start) < 20*time.Second; slot.Number++ {
			size, echoed := 1+rng.IntN(largest), false
			for _, s := range limiters {
				s.OnCiphertext(now, slot, size)
			}
			for !echoed {
				again := limiters[rng.IntN(len(limiters))].Admit(now)
				if echoed = again.IsZero(); !echoed {
					now = again
				}
			}
			for _, s := range limiters {
				s.Committed(now, slot)
			}
			if allowed := rate * (now.Sub(start) + rateBurst + ms).Seconds(); float64(stored) > allowed {
				t.Fatalf("seed %d: %d bytes in %v", seed, stored, now.Sub(start))
			}
			stored += size + recordBytes
		}
		if stored < 19*rate {
			t.Errorf("seed %d: only %d bytes in %v", seed, stored, now.Sub(start))
		}
	}
}

func TestCatchingUpLeavesNoLongDebt(t *testing.T) {
	s, now := New(make([]uint64, 4), mib), time.Unix(1, 0)
	slot := protocol.Slot{Sender: 2}
	for slot.Number = 1; slot.Number <= 1000; slot.Number++ {
		s.OnCiphertext(now, slot, mib)
		s.Committed(now, slot)
	}
	s.OnCiphertext(now, slot, mib)
	if s.Admit(now); s.Admitted(2) != 1000 || s.HeldBack(now, 2) != OverRate {
		t.Errorf("admitted %d, held back for %q", s.Admitted(2), s.HeldBack(now, 2))
	}
	now = now.Add(1100 * ms)
	if s.Admit(now); s.Admitted(2) != 1001 || s.HeldBack(now, 2) != "" {
		t.Errorf("later admitted %d, held back for %q", s.Admitted(2), s.HeldBack(now, 2))
	}
}

// In every slot the sender shows us a batch of 4 MiB, but gets the others to commit a small one.
func TestAnEquivocatorCannotWriteFasterThanTheRate(t *testing.T) {
	for setting, rate := range map[int64]int{0: equivocatorRate, mib: mib, 2 * mib: 2 * mib} {
		s, start := New(make([]uint64, 4), setting), time.Unix(1, 0)
		written, slot := 0, protocol.Slot{Sender: 1}
		for now := start; now.Sub(start) < time.Minute; now = now.Add(100 * ms) {
			if s.Admit(now); s.Barred(slot.Sender) {
				if reason := s.HeldBack(now, slot.Sender); (reason == Equivocation) != (setting == 0) {
					t.Fatalf("with member_rate %d, the reason is %q", setting, reason)
				}
				continue
			}
			slot.Number++
			s.OnCiphertext(now, slot, 4*mib)
			s.OnCiphertext(now, slot, 200)
			s.Committed(now, slot)
			s.Equivocated(slot.Sender)
			written += 4 * mib
		}
		if written < 56*rate || written > 68*rate {
			t.Errorf("with member_rate %d, %d MiB in a minute", setting, written/mib)
		}
	}
}

// A correct sender's debt is capped when other members let its batches commit without our ECHO. An
// equivocator's debt is not.
func TestAnEquivocatorPaysInFull(t *testing.T) {
	s, now := New(make([]uint64, 4), mib), time.Unix(1, 0)
	s.Equivocated(2)
	for slot := (protocol.Slot{Sender: 2, Number: 1}); slot.Number <= 10; slot.Number++ {
		s.OnCiphertext(now, slot, mib)
		s.Committed(now, slot)
	}
	for _, after := range []time.Duration{8 * time.Second, 10 * time.Second} {
		if s.Admit(now.Add(after)); s.Barred(2) != (after < 9*time.Second) {
			t.Errorf("after %v, barred is %v", after, s.Barred(2))
		}
	}
}

// runBesideLightSender simulates a heavy sender of 4 MiB batches and a light sender against one member. The
// function write gives the duration of that member's writes, from the time since it last admitted a heavy
// batch. The result is the number of heavy batches admitted in the last 20 s.
func runBesideLightSender(members int, write func(since time.Duration) time.Duration) (admitted uint64) {
	s, start := New(make([]uint64, members), 0), time.Unix(1, 0)
	s.Wrote(ms / 10)
	heavy, light, latest := protocol.Slot{Sender: 0}, protocol.Slot{Sender: 1}, time.Duration(0)
	for t := time.Duration(0); t < 30*time.Second; t += 50 * ms {
		now, before := start.Add(t), s.Admitted(0)
		if heavy.Number < before+protocol.Window {
			heavy.Number++
			s.OnCiphertext(now, heavy, 4*mib)
		}
		if t%(200*ms) == 0 {
			light.Number++
			s.OnCiphertext(now, light, 200)
		}
		s.Wrote(write(t - latest))
		if s.Admit(now); s.Admitted(0) > before {
			latest = t
		}
		if t >= 10*time.Second {
			admitted += s.Admitted(0) - before
		}
	}
	return admitted
}

// In a large group one batch uses up several seconds of the minimum share, so its sender waits that long for
// the next.
func TestABullyThatWaitsIsNotTakenForIdle(t *testing.T) {
	admitted := runBesideLightSender(31, func(since time.Duration) time.Duration {
		if since < 2*time.Second {
			return 200 * ms
		}
		return ms / 10
	})
	if admitted < 4 || admitted > 20 {
		t.Errorf("%d batches in 20 s", admitted)
	}
}

func TestASlowDiskIsNotTakenForCongestion(t *testing.T) {
	if admitted := runBesideLightSender(16, func(time.Duration) time.Duration { return 5 * ms }); admitted < 300 {
		t.Errorf("%d batches of 400 in 20 s", admitted)
	}
}
