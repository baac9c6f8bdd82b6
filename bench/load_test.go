package main

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// A harness that timed messages from their publishing would see one slow
// message here, as the stall also stops the caller.
func TestPacedLoadChargesAStallToAllWhoWaited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := spec{N: 4, Size: 32, Senders: 1, Callers: 1, Batch: 64, Window: 64}
		book := newLedger(s, true, func(err error) { t.Error(err) })
		g := &direct{site: site{spec: s, deliver: func(member int, msg []byte) {
			if member == 3 && readHeader(msg).seq == 100 {
				time.Sleep(600 * time.Millisecond)
			}
			book.deliver(member, msg)
		}}}
		d := driver{ledger: book, group: g}
		if err := d.paced(t.Context(), pace{callers: d.callers, rate: 1000, length: time.Second}); err != nil {
			t.Fatal(err)
		}
		want := make([]time.Duration, 1000)
		for i := range 600 {
			want[100+i] = time.Duration(600-i) * time.Millisecond
		}
		if got := book.takeLatencies(); !slices.Equal(got, want) {
			t.Errorf("latencies: %v", got)
		}
	})
}

// lagging delivers each call a fixed time after it was made.
type lagging struct {
	direct
	lag  time.Duration
	last time.Time // of a call
}

func (g *lagging) publish(ctx context.Context, member int, msgs [][]byte) error {
	var kept [][]byte
	for _, msg := range msgs {
		kept = append(kept, slices.Clone(msg))
	}
	g.last = time.Now()
	time.AfterFunc(g.lag, func() { _ = g.direct.publish(ctx, member, kept) })
	return nil
}

func TestPacedLoadIsSteadyAroundItsTimedPart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lag = 2*time.Second + time.Microsecond // far more than the window covers
		s := spec{N: 4, Size: 32, Senders: 1, Callers: 1, Batch: 8, Window: 8}
		book := newLedger(s, true, func(err error) { t.Error(err) })
		g := &lagging{direct: direct{site: site{spec: s, deliver: book.deliver}}, lag: lag}
		d, start := driver{ledger: book, group: g, openLoop: true}, time.Now()
		if err := d.paced(t.Context(), pace{d.callers, 100, time.Second / 2, time.Second}); err != nil {
			t.Fatal(err)
		}
		if got := book.takeLatencies(); !slices.Equal(got, slices.Repeat([]time.Duration{lag}, 100)) {
			t.Errorf("latencies: %v", got)
		}
		if offered := g.last.Sub(start); offered != 3490*time.Millisecond {
			t.Errorf("the load ended after %v, and not as its last timed message arrived", offered)
		}
	})
}

func TestMessagesKeepTheirHeader(t *testing.T) {
	f := newMessageFormat(32)
	msg := make([]byte, 32)
	for bit := range 35 {
		want := header{caller: 1 << (bit % callerBits), seq: 1 << bit, last: bit%2 == 0}
		f.write(msg, want)
		if got, intact := f.read(msg); got != want || !intact || slices.Min(msg) < '0' || slices.Max(msg) > '~' {
			t.Errorf("wrote %+v as %q, read %+v, intact: %v", want, msg, got, intact)
		}
	}
}
