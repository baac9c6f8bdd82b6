package main

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/bcrb-net/bcrb/keys"
)

// An auditor checks that every member gets every message, intact and exactly once. It also measures each
// message's latency until the last member has it. To keep that cheap, it reads the clock only for the last
// message of each call.
type auditor struct {
	spec
	format   messageFormat
	fail     func(error)
	streams  []*stream     // by caller
	readers  []*reader     // the members, and then any followers
	arrivals atomic.Uint64 // counts each call's arrival at each member, to show progress
	timed    atomic.Int64  // messages whose latency has been recorded
}

// A stream tracks the messages of one caller. A caller is one publishing goroutine.
type stream struct {
	caller     int
	windowLeft *semaphore.Weighted // how many more messages the caller may have in flight
	msgs       [][]byte            // reused for each call
	sent       uint64              // written by the caller only

	mu        sync.Mutex
	underWay  map[uint64]call // by the seq of the last message
	latencies []time.Duration
}

// A call is a group of messages that are published together.
type call struct {
	count    int
	from, to int           // the range of its messages whose latency is measured
	due      time.Time     // when the first message was due to be sent
	spacing  time.Duration // between the due times of its messages
	missing  int           // how many members do not have the call yet
}

// A reader tracks what one member has received.
type reader struct {
	mu       sync.Mutex
	receipts []receipt // by caller
	sequence uint64    // a running hash of the order in which the callers' messages came
}

// A receipt records which of one caller's messages one member has received.
type receipt struct {
	next  uint64          // the member has every seq before this one
	early map[uint64]bool // later seqs that arrived out of order
}

func newAuditor(s spec, fail func(error)) *auditor {
	l := &auditor{spec: s, format: newMessageFormat(s.size), fail: fail}
	for caller := range s.senders * s.callers {
		c := &stream{caller: caller, windowLeft: semaphore.NewWeighted(int64(s.window)), underWay: map[uint64]call{}}
		for range s.batch {
			c.msgs = append(c.msgs, make([]byte, s.size))
		}
		l.streams = append(l.streams, c)
	}
	for range s.live() + s.followers {
		l.readers = append(l.readers, &reader{receipts: make([]receipt, len(l.streams))})
	}
	return l
}

// issue waits until the caller may have next.count more messages in flight. It then records the call as under
// way, and returns the call's messages.
func (l *auditor) issue(ctx context.Context, c *stream, next call) ([][]byte, error) {
	if err := c.windowLeft.Acquire(ctx, int64(next.count)); err != nil {
		return nil, err
	}
	msgs := c.msgs[:next.count]
	for i, msg := range msgs {
		l.format.write(msg, header{caller: c.caller, seq: c.sent, last: i == len(msgs)-1})
		c.sent++
	}
	next.missing = len(l.readers)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.underWay[c.sent-1] = next
	return msgs, nil
}

func (l *auditor) deliver(member int, msg []byte) {
	h, intact := l.format.read(msg)
	if !intact || h.caller >= len(l.streams) {
		l.fail(fmt.Errorf("member %d got a damaged message of %d bytes", member, len(msg)))
	} else if err := l.readers[member].note(h, l.ordered); err != nil {
		l.fail(fmt.Errorf("member %d %w", member, err))
	} else if h.last {
		l.arrive(l.streams[h.caller], h.seq)
	}
}

// sequenceFactor is a large odd number, which spreads each change over the bits of the hash.
const sequenceFactor = 0x9e3779b97f4a7c15

func (m *reader) note(h header, ordered bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sequence = (m.sequence + uint64(h.caller) + 1) * sequenceFactor
	m.sequence ^= m.sequence >> 32
	switch r := &m.receipts[h.caller]; {
	case h.seq == r.next:
		for r.next++; len(r.early) > 0 && r.early[r.next]; r.next++ {
			delete(r.early, r.next)
		}
	case h.seq < r.next || r.early[h.seq]:
		return fmt.Errorf("got message %d of caller %d twice", h.seq, h.caller)
	case ordered:
		return fmt.Errorf("got message %d of caller %d in place of %d", h.seq, h.caller, r.next)
	case r.early == nil:
		r.early = map[uint64]bool{h.seq: true}
	default:
		r.early[h.seq] = true
	}
	return nil
}

// arrive records that one more member has received the call whose last message is seq.
func (l *auditor) arrive(c *stream, seq uint64) {
	l.arrivals.Add(1)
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
	c.windowLeft.Release(int64(done.count))
}

// drain waits until no call of c is under way.
func (l *auditor) drain(ctx context.Context, c *stream) error {
	if err := c.windowLeft.Acquire(ctx, int64(l.window)); err != nil {
		return err
	}
	c.windowLeft.Release(int64(l.window))
	return nil
}

// take returns the number of messages sent so far, and the latencies recorded since take was last called.
// Call it only between loads.
func (l *auditor) take() (messages uint64, latencies []time.Duration) {
	for _, c := range l.streams {
		c.mu.Lock()
		messages += c.sent
		latencies, c.latencies = append(latencies, c.latencies...), nil
		c.mu.Unlock()
	}
	return messages, latencies
}

// watch fails the run if no call arrives anywhere for a whole period. That detects a group that never starts,
// and the loss of a call's last message.
func (l *auditor) watch(ctx context.Context, period time.Duration) {
	for seen := l.arrivals.Load(); sleep(ctx, period) == nil; {
		now := l.arrivals.Load()
		if now == seen {
			l.fail(fmt.Errorf("nothing arrived for %v", period))
		}
		seen = now
	}
}

// audit returns an error if some member lacks a message, or if the members of an ordered group differ on the order.
// Call it at the end of a load.
func (l *auditor) audit() (err error) {
	var first uint64
	for member, m := range l.readers {
		m.mu.Lock()
		for caller, r := range m.receipts {
			if sent := l.streams[caller].sent; err == nil && (r.next != sent || len(r.early) > 0) {
				err = fmt.Errorf("member %d never got message %d of the %d that caller %d sent", member, r.next, sent, caller)
			}
		}
		if member == 0 {
			first = m.sequence
		} else if err == nil && l.order == keys.TotalOrder && m.sequence != first {
			err = fmt.Errorf("member %d got the messages in another order than member 0", member)
		}
		m.mu.Unlock()
	}
	return err
}
