package agreement

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/keys"
)

// The bytes are written by hand from the manual's page on formats, for a group of four.
func vectors() map[string]Statement {
	report, reportHex := Report{keys.GroupID{0xaa}, []uint64{0, 1, 300, 0}}, "aa"+strings.Repeat("00", 31)+"0001ac0200"
	return map[string]Statement{
		"0103" + reportHex: {Word: Stop, Subject: 3, Report: report},
		"0203" + reportHex: {Word: Seen, Subject: 3, Report: report},
		"0303" + reportHex: {Word: Sure, Subject: 3, Report: report},
		"04030001":         {Word: Val, Subject: 3, Values: No},
		"05030102":         {Word: Aux, Subject: 3, Round: 1, Values: Yes},
		"06033f03":         {Word: Conf, Subject: 3, Round: 63, Values: Both},
		"080302":           {Word: Done, Subject: 3, Values: Yes},

		"07030209" + strings.Repeat("00", 95): {Word: Coin, Subject: 3, Round: 2, Share: keys.DecryptionShare{9}},
	}
}

func TestStatementsRoundTrip(t *testing.T) {
	for want, s := range vectors() {
		data := s.Encode()
		if got, err := Decode(data, 4); err != nil || hex.EncodeToString(data) != want || !reflect.DeepEqual(got, s) {
			t.Errorf("%v is %x, and came back as %+v, %v", s.Word, data, got, err)
		}
		data = append(data, 0)
		for length := range len(data) + 1 {
			if _, err := Decode(data[:length], 4); err == nil && length != len(data)-1 {
				t.Errorf("%v is accepted with %d bytes", s.Word, length)
			}
		}
	}
}

func TestBadStatementsAreRefused(t *testing.T) {
	for why, input := range map[string]string{
		"word 0":            "000001",
		"word 9":            "090001",
		"no such member":    "04040001",
		"round 64":          "04004001",
		"no value":          "04000000",
		"VAL for both":      "04000003",
		"AUX for both":      "05000003",
		"DONE for both":     "080003",
		"a fourth value":    "06000004",
		"a fixed coin":      "070001" + strings.Repeat("00", 96),
		"a count too wordy": "0100" + strings.Repeat("00", 35) + "8000",
	} {
		data, _ := hex.DecodeString(input)
		if s, err := Decode(data, 4); err == nil {
			t.Errorf("%s: accepted as %+v", why, s)
		}
	}
}

func TestTheOutcomeIsStored(t *testing.T) {
	p := newPlayer(t)
	p.Command([]string{"group", "1"})
	p.Command([]string{"approval-cert", "a"})
	p.Settle()
	p.Restore()
	want := &Outcome{keys.GroupID{'a'}, []uint64{0}}
	if got := p.machine.Outcome(); !reflect.DeepEqual(got, want) || !bytes.Equal(p.records["o"], append(want.Successor[:], 0)) {
		t.Errorf("the outcome is %+v, from %x", got, p.records["o"])
	}

	for _, damaged := range []Config{{Said: [][]byte{{0}}}, {Load: func([]byte) ([]byte, error) { return []byte{1}, nil }}} {
		damaged.Members = 1
		if _, err := New(damaged); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("got %v", err)
		}
	}
}

// FuzzStatements checks that any statement which is accepted is encoded again as the same bytes. It also
// checks that one member's statement makes the machine send nothing, except SEEN for that member's STOP.
func FuzzStatements(f *testing.F) {
	for _, s := range vectors() {
		f.Add(s.Encode())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := Decode(data, 4)
		if err != nil {
			return
		}
		p := newPlayer(t)
		p.Command([]string{"group", "4"})
		p.Command([]string{"approval-cert", "a"})
		p.Settle()
		p.Trace = nil
		p.machine.Hear(3, s)
		p.Settle()
		if !bytes.Equal(s.Encode(), data) || len(p.Trace) > 0 && s.Word != Stop {
			t.Fatalf("read %x as %+v, and said %q", data, s, p.Trace)
		}
	})
}
