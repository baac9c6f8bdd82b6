package main

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// A ledger checks that every member gets every message, intact and once, and
// notes when the last member gets it. Only a call's last message takes a lock
// or reads the clock.
type ledger struct {
	spec
	format   messageFormat
	ordered  bool
	fail     func(error)
	callers  []*caller
	receipts [][]receipt   // by member and caller; a row belongs to its member's goroutine
	arrivals atomic.Uint64 // of calls at members: the sign of progress
	timed    atomic.Int64  // messages whose latency has been noted
}

// A caller is one publishing goroutine's stream of messages.
type caller struct {
	number int
	room   *semaphore.Weighted // of size endless; all but the window is held back
	msgs   [][]byte            // reused for each call

	sent, calls, held uint64 // written by the publishing goroutine only

	mu        sync.Mutex
	underWay  map[uint64]call // by the seq of the last message
	latencies []time.Duration
}

// A call is some messages published at once.
type call struct {
	count    int
	from, to int           // the messages that are timed
	due      time.Time     // of the first message
	spacing  time.Duration // between the due times of its messages
	missing  int           // members that lack it
}

// A receipt is what one member has of one caller's messages.
type receipt struct {
	next  uint64          // it has all before this one
	early map[uint64]bool // and these after it
}

// endless is more messages than a caller ever has under way.
const endless = 1 << 40

func newLedger(s spec, ordered bool, fail func(error)) *ledger {
	l := &ledger{spec: s, format: newMessageFormat(s.Size), ordered: ordered, fail: fail}
	for i := range s.Callers {
		c := &caller{number: i, room: semaphore.NewWeighted(endless), underWay: map[uint64]call{}}
		c.room.TryAcquire(endless - int64(s.Window))
		for range s.Batch {
			c.msgs = append(c.msgs, make([]byte, s.Size))
		}
		l.callers = append(l.callers, c)
	}
	for range s.live() {
		l.receipts = append(l.receipts, make([]receipt, s.Callers))
	}
	return l
}

// issue waits for room in the window and returns the messages of a new call.
func (l *ledger) issue(ctx context.Context, c *caller, next call) ([][]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if !c.room.TryAcquire(int64(next.count)) {
		c.held++
		if err := c.room.Acquire(ctx, int64(next.count)); err != nil {
			return nil, err
		}
	}
	msgs := c.msgs[:next.count]
	for i, msg := range msgs {
		l.format.write(msg, header{caller: c.number, seq: c.sent, last: i == len(msgs)-1})
		c.sent++
	}
	c.calls++
	next.missing = l.live()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.underWay[c.sent-1] = next
	return msgs, nil
}

func (l *ledger) deliver(member int, msg []byte) {
	h, intact := l.format.read(msg)
	if !intact || h.caller >= len(l.callers) {
		l.fail(fmt.Errorf("member %d got a damaged message of %d bytes", member, len(msg)))
		return
	}
	r := &l.receipts[member][h.caller]
	switch {
	case h.seq == r.next:
		for r.next++; len(r.early) > 0 && r.early[r.next]; r.next++ {
			delete(r.early, r.next)
		}
	case h.seq < r.next || r.early[h.seq]:
		l.fail(fmt.Errorf("member %d got message %d of caller %d twice", member, h.seq, h.caller))
		return
	case l.ordered:
		l.fail(fmt.Errorf("member %d got message %d of caller %d in place of %d", member, h.seq, h.caller, r.next))
		return
	default:
		if r.early == nil {
			r.early = map[uint64]bool{}
		}
		r.early[h.seq] = true
	}
	if h.last {
		l.arrivals.Add(1)
		l.arrive(l.callers[h.caller], h.seq)
	}
}

// arrive notes that one more member has the call that ends with seq.
func (l *ledger) arrive(c *caller, seq uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	done := c.underWay[seq]
	done.missing--
	if done.missing != 0 {
		c.underWay[seq] = done
		return
	}
	delete(c.underWay, seq)
	if done.from < done.to {
		first := time.Since(done.due)
		for i := done.from; i < done.to; i++ {
			c.latencies = append(c.latencies, first-time.Duration(i)*done.spacing)
		}
		l.timed.Add(int64(done.to - done.from))
	}
	c.room.Release(int64(done.count))
}

// withoutWindow runs load with no bound on what c has under way.
func (l *ledger) withoutWindow(ctx context.Context, c *caller, load func() error) error {
	c.room.Release(endless - int64(l.Window))
	if err := load(); err != nil {
		return err
	}
	return c.room.Acquire(ctx, endless-int64(l.Window))
}

// drain waits until no call of c is under way.
func (l *ledger) drain(ctx context.Context, c *caller) error {
	if err := c.room.Acquire(ctx, int64(l.Window)); err != nil {
		return err
	}
	c.room.Release(int64(l.Window))
	return nil
}

// totals and takeLatencies are for the pauses between loads.
func (l *ledger) totals() (messages, calls, held uint64) {
	for _, c := range l.callers {
		messages += c.sent
		calls += c.calls
		held += c.held
	}
	return messages, calls, held
}

func (l *ledger) takeLatencies() []time.Duration {
	var all []time.Duration
	for _, c := range l.callers {
		c.mu.Lock()
		all, c.latencies = append(all, c.latencies...), nil
		c.mu.Unlock()
	}
	return all
}

// watch fails the run when nothing arrives for a whole period, which is how
// the loss of a call's last message shows.
func (l *ledger) watch(ctx context.Context, period time.Duration) {
	for seen := l.arrivals.Load(); task.Sleep(ctx, period) == nil; {
		now := l.arrivals.Load()
		if now == seen {
			l.fail(fmt.Errorf("nothing arrived for %v", period))
		}
		seen = now
	}
}

// audit names a message that some member lacks. The group must be closed.
func (l *ledger) audit() error {
	for member, row := range l.receipts {
		for i, r := range row {
			if sent := l.callers[i].sent; r.next != sent || len(r.early) > 0 {
				return fmt.Errorf("member %d never got message %d of the %d that caller %d sent", member, r.next, sent, i)
			}
		}
	}
	return nil
}
