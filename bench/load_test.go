package main

import (
	"bytes"
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// oneMember returns a driver whose system runs deliver for each message, in the caller's goroutine.
func oneMember(t *testing.T, batch int, deliver func(l *auditor, msg []byte)) *driver {
	aud := newAuditor(spec{n: 1, size: 32, senders: 1, callers: 1, batch: batch, window: 1 << 20}, func(err error) { t.Error(err) })
	return &driver{aud, func(_ context.Context, _ int, msgs [][]byte) error {
		for _, msg := range msgs {
			deliver(aud, msg)
		}
		return nil
	}}
}

// A harness that measured latency from the moment of publishing would see only one slow message here, because
// the stall also blocks the caller.
func TestPacedLoadChargesAStallToAllWhoWaited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := oneMember(t, 64, func(l *auditor, msg []byte) {
			if readHeader(msg).seq == 200 {
				time.Sleep(600 * time.Millisecond)
			}
			l.deliver(0, msg)
		})
		if keptUp, err := d.paced(t.Context(), pace{d.streams, 1000, time.Second / 10, time.Second}); err != nil || !keptUp {
			t.Fatal(keptUp, err)
		}
		want := make([]time.Duration, 1000)
		for i := range 600 {
			want[100+i] = time.Duration(600-i) * time.Millisecond
		}
		if _, got := d.take(); !slices.Equal(got, want) {
			t.Errorf("latencies: %v", got)
		}
	})
}

func TestPacedLoadIsGivenUpWhenTheSystemFallsBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := oneMember(t, 1, func(l *auditor, msg []byte) {
			time.Sleep(10 * time.Millisecond)
			l.deliver(0, msg)
		})
		start := time.Now()
		if keptUp, err := d.paced(t.Context(), pace{d.streams, 1000, 0, time.Second}); err != nil || keptUp || time.Since(start) > 2*maxLag {
			t.Fatal(keptUp, err, time.Since(start))
		}
	})
}

func TestFullLoadLastsUntilItsMessagesHaveArrived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := oneMember(t, 1, func(l *auditor, msg []byte) {
			time.Sleep(30 * time.Millisecond)
			msg = bytes.Clone(msg)
			time.AfterFunc(5*time.Second, func() { l.deliver(0, msg) })
		})
		start := time.Now()
		if err := d.full(t.Context(), time.Second); err != nil || time.Since(start) != 6020*time.Millisecond {
			t.Fatal(err, time.Since(start))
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
