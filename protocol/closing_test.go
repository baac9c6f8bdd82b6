package protocol

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
)

// stoppedBehind returns a player that has called Stop and then committed the given number of member 1's
// slots. It has not flushed any of that.
func stoppedBehind(t *testing.T, slots uint64) *player {
	p := newPlayer(t)
	p.Command([]string{"group", "4", "1"})
	p.machine.Stop()
	for number := uint64(1); number <= slots; number++ {
		for _, line := range []string{"1: INIT 1/%d a", "1,2: READY 1/%d a"} {
			p.log(strings.Fields(fmt.Sprintf(line, number)))
		}
		p.Check(p.machine.Settle())
	}
	return p
}

// When the cut is agreed, the turn that withheld a share may not be on disk yet, or may not even have been
// flushed.
func TestASharesRecordNeedNotBeStoredYet(t *testing.T) {
	for _, flushed := range []bool{false, true} {
		p := stoppedBehind(t, 1)
		if flushed {
			p.machine.Flush()
		}
		p.machine.Cut([]uint64{0, 1, 0, 0})
		p.Settle()
		if last := p.Trace[len(p.Trace)-1]; last != "SHARE 1/1" {
			t.Errorf("the log ends in %s", last)
		}
	}
}

func TestManySharesTakeSeveralTurns(t *testing.T) {
	const slots = revealsPerTurn + 1
	p := stoppedBehind(t, slots)
	p.flush()
	p.machine.Cut([]uint64{0, slots, 0, 0})
	for _, want := range []int{revealsPerTurn, 1, 0} {
		p.Trace = nil
		p.Check(p.machine.Settle())
		p.flush()
		p.Restore()
		if len(p.Trace) != want {
			t.Fatalf("a turn has %d frames, want %d", len(p.Trace), want)
		}
	}
}

func TestFourFramesForEachSlotAreNoFault(t *testing.T) {
	p := stoppedBehind(t, 0)
	for number := 1; number <= 30; number++ {
		for _, line := range []string{"1: INIT 1/%d a", "1,2: ECHO 1/%d a", "1,2: READY 1/%d a", "1,2: BLANK 1/%d", "1,2: SHARE 1/%d"} {
			p.log(strings.Fields(fmt.Sprintf(line, number)))
		}
		p.Settle()
		p.Restore()
	}
	if trace := strings.Join(p.Trace, "\n"); strings.Contains(trace, "blame") || !strings.Contains(trace, "BLANK 1/30") {
		t.Error(trace)
	}
}

// The expected bytes are written by hand from the manual's page on formats.
func TestRecordsOfAClosing(t *testing.T) {
	p := stoppedBehind(t, 1)
	expect := func(key, want string) {
		t.Helper()
		if got := hex.EncodeToString(p.records[key]); got != want {
			t.Errorf("record %q is %s, want %s", key, got, want)
		}
	}
	const slot = "\x01\x00\x00\x00\x00\x00\x00\x00\x01"
	p.flush()
	expect("e", "00000000"+"00010000")
	expect("w"+slot, "010101"+strings.Repeat("00", 93))
	expect("v\x00", "03"+"00"+"00010000"+"01")
	expect("t"+slot, "01"+"0000"+"000302"+strings.Repeat("00", 96))

	p.machine.Cut([]uint64{0, 1, 0, 2})
	p.flush()
	expect("e", "00000000"+"00010000"+"00010002")
	p.Restore()
	p.records["w"+slot] = []byte{1}
	if err := p.machine.Settle(); err == nil || !strings.Contains(err.Error(), "our share for slot 1/1 is damaged") {
		t.Errorf("got %v", err)
	}
}
