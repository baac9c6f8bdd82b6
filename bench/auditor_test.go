package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

// direct returns a fake system in which each call takes one millisecond. It then calls pass for each message
// and member, and pass decides what to deliver.
func direct(ordered bool, pass func(member int, msg []byte, deliver func([]byte))) spec {
	start := func(_ context.Context, s *testbed) (publisher, error) {
		var mu sync.Mutex
		return func(_ context.Context, _ int, msgs [][]byte) error {
			time.Sleep(time.Millisecond)
			mu.Lock()
			defer mu.Unlock()
			for member := range s.live() {
				for _, msg := range msgs {
					pass(member, msg, func(msg []byte) { s.deliver(member, msg) })
				}
			}
			return nil
		}, nil
	}
	return spec{system: system{start: start, ordered: ordered}, n: 4, size: 256, senders: 4, callers: 1, batch: 8, window: 8}
}

func TestFaultsFailTheRun(t *testing.T) {
	type fault func(msg []byte, deliver func([]byte))
	lose := func([]byte, func([]byte)) {}
	flip := func(index int) fault {
		return func(msg []byte, deliver func([]byte)) {
			msg = bytes.Clone(msg)
			msg[index] ^= 2
			deliver(msg)
		}
	}
	// Each fault hits one message of caller 1 at member 2. That caller's first full call has the seqs 1 to 8.
	for name, c := range map[string]struct {
		ordered bool
		seq     uint64
		fault   fault
		want    string
	}{
		"lost":               {false, 3, lose, "member 2 never got message 3 "},
		"lost, last of call": {false, 8, lose, "nothing arrived"},
		"lost, order kept":   {true, 3, lose, "got message 4 of caller 1 in place of 3"},
		"repeated":           {false, 3, func(msg []byte, deliver func([]byte)) { deliver(msg); deliver(msg) }, "message 3 of caller 1 twice"},
		"cut short":          {false, 3, func(msg []byte, deliver func([]byte)) { deliver(msg[:255]) }, "damaged"},
		"header damaged":     {false, 3, flip(3), "damaged"},
		"body damaged":       {false, 3, flip(255), "damaged"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := direct(c.ordered, func(member int, msg []byte, deliver func([]byte)) {
					if h := readHeader(msg); member == 2 && h.caller == 1 && h.seq == c.seq {
						c.fault(msg, deliver)
					} else {
						deliver(msg)
					}
				})
				j := job{Loads: []load{full}, Duration: 100 * time.Millisecond, Timeout: time.Minute}
				if err := j.measure(t.Context(), s, io.Discard); err == nil || !strings.Contains(err.Error(), c.want) {
					t.Fatalf("got %v, want an error with %q", err, c.want)
				}
			})
		})
	}
}

func TestTwoOrdersFailOnlyAnOrderedGroup(t *testing.T) {
	for order, fails := range map[keys.Order]bool{keys.CausalOrder: false, keys.TotalOrder: true} {
		l := newAuditor(spec{order: order, n: 2, size: 256, senders: 2, callers: 1}, nil)
		for member, m := range l.readers {
			l.streams[member].sent = 1
			if err := errors.Join(m.note(header{caller: member}, true), m.note(header{caller: 1 - member}, true)); err != nil {
				t.Fatal(err)
			}
		}
		if err := l.audit(); (err != nil) != fails {
			t.Errorf("%s order: got %v", order, err)
		}
	}
}

func TestReorderingPassesWhereNoOrderIsPromised(t *testing.T) {
	m := reader{receipts: make([]receipt, 1)}
	for _, seq := range []uint64{2, 1, 0, 3} {
		if err := m.note(header{seq: seq}, false); err != nil {
			t.Fatal(err)
		}
	}
	if r := m.receipts[0]; r.next != 4 || len(r.early) > 0 {
		t.Errorf("got %+v", r)
	}
}
