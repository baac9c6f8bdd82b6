package protocol

import (
	"strings"
	"testing"
)

func TestAwaitsFastCommit(t *testing.T) {
	const echoed = "1: INIT 1/1 a; 1: INIT 1/2 b"
	for _, test := range []struct {
		name, flushed, unflushed string // commands as in scripts
		want                     bool
	}{
		{"no output", echoed, "1: ECHO 1/1 a", false},
		{"one ECHO short", echoed, "1,2: ECHO 1/1 a", true},
		{"two slots in a row", echoed, "1,2: ECHO 1/1 a; 1,2: ECHO 1/2 b", true},
		{"committed", echoed, "1,2,3: ECHO 1/1 a", false},
		{"an ECHO waits too", echoed, "1,2: ECHO 1/1 a; 2: INIT 2/1 c", false},
		{"the previous slot is behind", echoed, "1,2: ECHO 1/2 b", false},
		{"the last ECHO is for another batch", echoed, "3: ECHO 1/1 x; 1,2: ECHO 1/1 a", false},
		{"the last voter has committed", echoed, "1,2: ECHO 1/1 a; 3: ACK 1/1", false},
		{"our own ECHO is held back", "limit 1 0; " + echoed, "1,2,3: ECHO 1/1 a", false},
		{"no ciphertext", "group 6 16", "1,2,3,4: ECHO 1/1 a", false},
		{"a delivery waits too", echoed + "; 1,2: READY 1/1 a; 1,2: ACK 1/1", "opened 1/1; 1,2: ECHO 1/2 b", false},
	} {
		t.Run(test.name, func(t *testing.T) {
			p := newPlayer(t)
			for line := range strings.SplitSeq("group 4 16; "+test.flushed, ";") {
				p.Command(strings.Fields(line))
				p.Settle()
			}
			for line := range strings.SplitSeq(test.unflushed, ";") {
				p.Command(strings.Fields(line))
				p.Check(p.machine.Settle())
			}
			if got := p.machine.AwaitsFastCommit(); got != test.want {
				t.Errorf("got %v with the output %v", got, p.machine.output)
			}
		})
	}
}
