package main

import (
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
		if err := d.paced(t.Context(), 1000, time.Second); err != nil {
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
