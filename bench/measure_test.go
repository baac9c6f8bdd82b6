package main

import (
	"bytes"
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/delay"
)

// A mishap stands between a system and the ledger at member 2.
type mishap func(h header, msg []byte, deliver func([]byte))

// troubled is the direct system with a mishap.
func troubled(ordered bool, m mishap) system {
	return system{ordered: ordered, start: func(ctx context.Context, s site) (group, error) {
		deliver := s.deliver
		s.deliver = func(member int, msg []byte) {
			if member != 2 {
				deliver(member, msg)
				return
			}
			m(readHeader(msg), msg, func(msg []byte) { deliver(member, msg) })
		}
		return startDirect(ctx, s)
	}}
}

func testJob(t *testing.T, name string, p plan) job {
	t.Helper()
	s, err := parseSpec(name)
	if err != nil {
		t.Fatal(err)
	}
	return job{Name: name, Spec: s, plan: p, Dir: t.TempDir(), DiskBytes: 1 << 30, Patience: time.Minute}
}

// The first load sends message 0 alone, so caller 1's next call is 1 to 8.
func at(seq uint64, m mishap) mishap {
	return func(h header, msg []byte, deliver func([]byte)) {
		if h.caller == 1 && h.seq == seq {
			m(h, msg, deliver)
		} else {
			deliver(msg)
		}
	}
}

func lose(header, []byte, func([]byte)) {}

func repeat(_ header, msg []byte, deliver func([]byte)) { deliver(msg); deliver(msg) }

func truncate(_ header, msg []byte, deliver func([]byte)) { deliver(msg[:len(msg)-1]) }

func flip(index int) mishap {
	return func(_ header, msg []byte, deliver func([]byte)) {
		msg = bytes.Clone(msg)
		msg[index] ^= 2
		deliver(msg)
	}
}

// swap delivers caller 1's message 3 after its message 4.
func swap() mishap {
	var held []byte
	return func(h header, msg []byte, deliver func([]byte)) {
		if h.caller == 1 && h.seq == 3 {
			held = msg
			return
		}
		if deliver(msg); h.caller == 1 && h.seq == 4 {
			deliver(held)
		}
	}
}

func TestMishapsFailTheRun(t *testing.T) {
	for name, c := range map[string]struct {
		system system
		want   string
	}{
		"lost":                {troubled(false, at(3, lose)), "member 2 never got message 3 "},
		"lost, last of call":  {troubled(false, at(8, lose)), "member 2 never got message 8 "},
		"lost, order kept":    {troubled(true, at(3, lose)), "got message 4 of caller 1 in place of 3"},
		"repeated":            {troubled(false, at(3, repeat)), "message 3 of caller 1 twice"},
		"cut short":           {troubled(false, at(3, truncate)), "damaged"},
		"header damaged":      {troubled(false, at(3, flip(3))), "damaged"},
		"body damaged":        {troubled(false, at(3, flip(255))), "damaged"},
		"swapped, order kept": {troubled(true, swap()), "in place of 3"},
	} {
		t.Run(name, func(t *testing.T) {
			j := testJob(t, "none,batch=8", plan{Full: time.Millisecond})
			if name == "lost, last of call" {
				j.Patience = time.Second
			}
			_, err := measure(t.Context(), j, c.system)
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Fatalf("got %v, want an error with %q", err, c.want)
			}
		})
	}
}

func TestReorderingPassesWhereNoOrderIsPromised(t *testing.T) {
	j := testJob(t, "none,batch=8", plan{Full: time.Millisecond})
	if _, err := measure(t.Context(), j, troubled(false, swap())); err != nil {
		t.Fatal(err)
	}
}

func TestDiskBudgetEndsTheLoad(t *testing.T) {
	j := testJob(t, "none,batch=8", plan{Full: time.Hour})
	j.DiskBytes = 1000 * 256 * 4
	res, err := measure(t.Context(), j, system{start: startDirect, stores: true})
	if err != nil || !res.DiskSpent || res.Full.Messages > 1000 {
		t.Fatalf("got %+v, %v", res, err)
	}
}

func TestBullyIsMeasured(t *testing.T) {
	const length = 100 * time.Millisecond
	j := testJob(t, "bcrb,bully=tiny,batch=16", plan{Idle: length, Full: length, Flood: length})
	res, err := measure(t.Context(), j, systems["bcrb"])
	if err != nil {
		t.Fatal(err)
	}
	if b := res.Bullied; res.Full.BullyMessages > 0 || b.Light.BullyMessages+b.Full.BullyMessages == 0 || b.Light.Median == 0 || b.Full.Messages == 0 {
		t.Errorf("want a bully that is quiet at first, and two loads beside its flood; got %+v", res)
	}
}

func TestBullyMayNotFillTheDisk(t *testing.T) {
	j := testJob(t, "bcrb,bully=large", plan{Flood: time.Hour})
	j.DiskBytes = 1 << 20
	if _, err := measure(t.Context(), j, systems["bcrb"]); !errors.Is(err, errFloodedDisk) {
		t.Fatalf("got %v", err)
	}
}

// Only bounds that hold at any speed are judged.
func TestRealGroups(t *testing.T) {
	for _, name := range []string{"bcrb,batch=16", "bcrb,batch=1,down=1,delay=5ms", "packed,batch=16,delay=5ms"} {
		t.Run(name, func(t *testing.T) {
			const length = 20 * time.Millisecond
			j := testJob(t, name, plan{Idle: length, Full: length, Paced: length, Percents: []int{50}})
			res, err := measure(t.Context(), j, systems[j.Spec.System])
			if err != nil {
				t.Fatal(err)
			}
			if least := float64(j.Spec.Size * (j.Spec.live() - 1)); res.Full.wirePerMessage() < least {
				t.Errorf("counted %.0f wire bytes a message, but the payloads alone take %.0f", res.Full.wirePerMessage(), least)
			}
			if res.Idle.Median <= j.Spec.Delay || res.Paced[50].Median <= j.Spec.Delay {
				t.Errorf("a message beat the links' delay: %+v", res)
			}
		})
	}
}

func TestWayAroundTheProxyFailsTheRun(t *testing.T) {
	bypassing := systems["packed"]
	bypassing.start = func(ctx context.Context, s site) (group, error) {
		s.links = &links{spec: spec{N: s.N}, base: int(s.links.listenAt(0))}
		return startGossip(ctx, s)
	}
	_, err := measure(t.Context(), testJob(t, "packed,delay=1ms", plan{Idle: time.Millisecond}), bypassing)
	if err == nil || !strings.Contains(err.Error(), "around the delaying proxy") {
		t.Fatalf("got %v", err)
	}
}

// On a busy machine, the proxy may not have read what members have sent it.
func TestBacklogAtTheProxyIsNoWayAround(t *testing.T) {
	stalled, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer stalled.Close()
	l := &links{spec: spec{N: 1, Delay: time.Millisecond}, base: stalled.Addr().(*net.TCPAddr).Port, proxy: delay.New(time.Millisecond)}
	defer l.proxy.Close()
	member, err := net.Dial("tcp", l.dialAt(0).String())
	if err != nil {
		t.Fatal(err)
	}
	defer member.Close()
	unread, err := stalled.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer unread.Close()
	if _, err := member.Write(make([]byte, 16<<10)); err != nil {
		t.Fatal(err)
	}
	if _, err := unread.Read(make([]byte, 1)); err != nil { // so it has arrived
		t.Fatal(err)
	}
	if _, _, err := l.carried(); err != nil {
		t.Fatal(err)
	}
}
