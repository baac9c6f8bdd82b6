package pace

import (
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

const ms = time.Millisecond

// A pacedGroup simulates the pacer's model in virtual time. Every sender always has messages waiting. A batch
// crosses a link, and queues for the group's processors, which do half of its work. Its ECHOs cross a link,
// and it queues again for the other half. After crossing one more link it is delivered.
type pacedGroup struct {
	members, senders int
	link, work       time.Duration
	size             int
	outage           time.Duration // how long the processors stop, once all senders have begun
	late             bool          // each sender starts in a group that is already busy
}

type pacedResult struct {
	busy     float64       // the fraction of the time for which the processors work
	took     time.Duration // mean time from sealing to delivery
	underWay float64       // mean number of batches in flight for each sender
}

const modelStep, modelLength, modelMeasured = ms / 5, 80 * time.Second, 20 * time.Second

type pacedRun struct {
	pacedGroup
	t, free           time.Duration // the present time, and when the processors are next free
	events            map[time.Duration][]func()
	pacers            []pacer
	sealed, delivered []uint64
	count             int
	took              time.Duration
}

func (r *pacedRun) now() time.Time { return time.Unix(1, 0).Add(r.t) }

func (r *pacedRun) at(t time.Duration, event func()) { r.events[t] = append(r.events[t], event) }

// serve does half of a batch's work, and then crosses a link.
func (r *pacedRun) serve(then func()) {
	r.free = max(r.free, r.t) + r.work/2
	r.at(r.free+r.link, then)
}

func (r *pacedRun) seal(sender int) {
	r.sealed[sender]++
	p, number, began := &r.pacers[sender], r.sealed[sender], r.t
	p.onSealed(number, r.now(), 0)
	delivered := func() {
		p.onDelivered(number, r.now())
		if r.delivered[sender]++; r.t >= modelLength-modelMeasured {
			r.count, r.took = r.count+1, r.took+r.t-began
		}
	}
	echoed := func() {
		for peer := range r.members {
			if peer != sender {
				p.onEcho(peer, number, r.now())
			}
		}
		r.serve(delivered)
	}
	r.at(r.t+r.link, func() {
		for other := range r.pacers {
			if other != sender {
				r.pacers[other].onInit(sender, r.now())
			}
		}
		r.serve(echoed)
	})
}

// run starts the senders one after another. Unless they are late, each sends one batch
// into a quiet group first.
func (g pacedGroup) run() pacedResult {
	r := &pacedRun{pacedGroup: g, events: map[time.Duration][]func(){}, sealed: make([]uint64, g.senders), delivered: make([]uint64, g.senders)}
	for range g.senders {
		r.pacers = append(r.pacers, newPacer(g.members))
	}
	const turn = 400 * ms
	begun := time.Duration(g.senders) * turn
	r.at(begun+turn, func() { r.free = max(r.free, r.t) + g.outage })
	for ; r.t < modelLength; r.t += modelStep {
		for _, event := range r.events[r.t] {
			event()
		}
		delete(r.events, r.t)
		for i := range min(g.senders, 1+int(r.t/turn)) {
			underWay, quiet := r.sealed[i]-r.delivered[i], !g.late && r.t < begun && r.sealed[i] > 0
			if !quiet && underWay < protocol.Window && r.pacers[i].wait(r.now(), underWay, g.size) <= 0 {
				r.seal(i)
			}
		}
	}
	return pacedResult{
		busy:     float64(r.count) * g.work.Seconds() / modelMeasured.Seconds(),
		took:     r.took / time.Duration(max(r.count, 1)),
		underWay: r.took.Seconds() / float64(g.senders) / modelMeasured.Seconds(),
	}
}

func TestPacerKeepsQueuesShortAndProcessorsBusy(t *testing.T) {
	t.Parallel()
	for _, g := range []pacedGroup{
		{members: 4, senders: 1, link: ms / 5, work: 2 * ms},
		{members: 4, senders: 4, link: ms / 5, work: 2 * ms},
		{members: 16, senders: 16, link: ms / 5, work: 20 * ms},
		{members: 31, senders: 3, link: ms / 5, work: 60 * ms},
		{members: 4, senders: 4, link: 50 * ms, work: 10 * ms},
		{members: 16, senders: 16, link: 50 * ms, work: 20 * ms},
		{members: 4, senders: 4, link: ms / 5, work: 2 * ms, outage: 30 * time.Second},
	} {
		// The queue may hold queueBudget batches, or one from each sender if that is more, because a sender's
		// only batch in flight never waits.
		limit := 2*(2*g.link+g.work) + time.Duration(max(queueBudget, g.senders)+1)*g.work
		if r := g.run(); r.busy < 0.95 || r.took > limit {
			t.Errorf("%+v: got %+v, want at most %v", g, r, limit)
		}
		// A sender that has never seen the group idle mistakes some of the queueing time for network
		// distance.
		g.late = true
		if r := g.run(); r.busy < 0.95 || r.took > 2*limit {
			t.Errorf("%+v: got %+v, want at most %v", g, r, 2*limit)
		}
	}
}

func TestPacerFillsLongLinks(t *testing.T) {
	t.Parallel()
	for _, senders := range []int{1, 4} {
		g := pacedGroup{members: 4, senders: senders, link: 50 * ms, work: 2 * modelStep}
		if r := g.run(); r.underWay < 0.95*protocol.Window || r.took > 3*g.link+5*ms {
			t.Errorf("%d senders: %+v", senders, r)
		}
	}
}

func TestPacerSharesOneBudgetForLargeBatches(t *testing.T) {
	t.Parallel()
	for _, senders := range []int{bulkBudget, 16} {
		g := pacedGroup{members: 16, senders: senders, link: ms / 5, work: 20 * ms, size: 2 * bulkBytes}
		r := g.run()
		if inGroup := r.underWay * float64(senders); inGroup < 3*bulkBudget || inGroup > 7*bulkBudget || r.busy < 0.95 {
			t.Errorf("%d senders: %+v", senders, r)
		}
	}
}

// In a group of three, two ECHOs are a quorum, but decryption needs the shares of all three members.
func TestPacerGoesByTheFarthestMemberThatItNeeds(t *testing.T) {
	t.Parallel()
	p, now := newPacer(3), time.Unix(1, 0)
	p.onSealed(1, now, 0)
	p.onEcho(1, 1, now.Add(ms))
	p.onEcho(2, 1, now.Add(200*ms))
	if p.onDelivered(1, now.Add(300*ms)); p.roundTrip != 200*ms {
		t.Errorf("the trip is %v", p.roundTrip)
	}
}

func TestPacerGoesByTheQuorumThatIsUp(t *testing.T) {
	t.Parallel()
	p, now := newPacer(4), time.Unix(1, 0)
	roundTrips := map[int]time.Duration{1: ms, 2: 2 * ms, 3: 100 * ms}
	for number := uint64(1); number <= 6; number++ {
		if number == 4 {
			if p.roundTrip != 2*ms {
				t.Errorf("with all up, the trip is %v", p.roundTrip)
			}
			delete(roundTrips, 2)
		}
		p.onSealed(number, now, 0)
		for member, roundTrip := range roundTrips {
			p.onEcho(member, number, now.Add(roundTrip))
		}
		now = now.Add(200 * ms)
		p.onDelivered(number, now)
	}
	if p.roundTrip != 100*ms {
		t.Errorf("with a near member down, the trip is %v", p.roundTrip)
	}
}

func TestQueueLimitFollowsTheRateOfDelivery(t *testing.T) {
	t.Parallel()
	f, now := NewInFlight(4, protocol.Progress{}), time.Unix(1, 0)
	for _, c := range []struct {
		bytes int
		took  time.Duration
		want  int
	}{
		{100, time.Second, leastQueue},
		{100_000, drainTime / 2, 200_000},
		{100_000, 2 * drainTime, 50_000},
	} {
		slot := f.AddBatch(now, c.bytes)
		now = now.Add(c.took)
		if f.OnDelivered(slot, now); f.QueueLimit(now) != c.want {
			t.Errorf("after %d bytes in %v the limit is %d", c.bytes, c.took, f.QueueLimit(now))
		}
	}
	f.AddBatch(now, 1)
	if early, late := f.QueueLimit(now.Add(overdueAfter)), f.QueueLimit(now.Add(time.Minute)); early == 0 || late != 0 {
		t.Errorf("with a batch under way the limit is %d, and once the batch is overdue %d", early, late)
	}
}

// In an ordered epoch, a delivery takes several round trips even if nothing queues. The pacer must not take that
// for load, but must still notice load that slows the commits.
func TestAnOrderedDeliveryIsNotTakenForQueueing(t *testing.T) {
	const roundTrip = 100 * time.Millisecond
	depthWith := func(toCommit, toDeliver time.Duration) float64 {
		p, now := newPacer(4), time.Unix(1, 0)
		for number := uint64(1); number <= 200; number++ {
			p.onSealed(number, now, 256)
			p.onEcho(1, number, now.Add(roundTrip))
			p.onEcho(2, number, now.Add(roundTrip))
			p.onAwaitingBlock(number, now.Add(toCommit))
			now = now.Add(toDeliver)
			p.onDelivered(number, now)
		}
		return p.depth
	}
	if idle, busy := depthWith(3*roundTrip/2, 9*roundTrip), depthWith(15*roundTrip, 90*roundTrip); idle != protocol.Window || busy > 3 {
		t.Errorf("the pacer keeps %.1f batches under way on long links, and %.1f in a busy group", idle, busy)
	}
}
