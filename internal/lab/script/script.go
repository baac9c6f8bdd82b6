// Package script runs text scripts against a state machine, for tests. Each line of a script is a command.
// The lines under it that are indented with a tab are its whole expected output. A line that starts with # is
// a comment.
package script

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A Player drives one machine, and records what the machine does in a Session.
type Player interface {
	Command(words []string)
	Settle()  // lets the machine do all that follows from the command
	Restore() // replaces the machine with one built from what it stored
}

// Run plays each file in testdata twice. The second time, the machine is restored after
// every command, which must make no difference.
func Run(t *testing.T, newPlayer func(*Session) Player) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, file := range files {
		for _, suffix := range []string{"", "/restarting"} {
			t.Run(strings.TrimSuffix(filepath.Base(file), ".txt")+suffix, func(t *testing.T) {
				s := &Session{T: t}
				s.play(newPlayer(s), file, suffix != "")
			})
		}
	}
}

// A Session is one playing of a script.
type Session struct {
	*testing.T
	Trace []string // the output of the present command
}

func (s *Session) play(p Player, file string, restarts bool) {
	text, err := os.ReadFile(file)
	s.Check(err)
	lines := strings.Split(string(text), "\n")
	for i, line := range lines {
		if line == "" || line[0] == '#' || line[0] == '\t' {
			continue
		}
		var want []string
		for _, next := range lines[i+1:] {
			if !strings.HasPrefix(next, "\t") {
				break
			}
			want = append(want, next[1:])
		}
		s.Trace = nil
		p.Command(strings.Fields(line))
		if p.Settle(); !slices.Equal(s.Trace, want) {
			s.Fatalf("%s:%d: %s\n got: %q\nwant: %q", file, i+1, line, s.Trace, want)
		}
		if restarts {
			p.Restore()
			if p.Settle(); len(s.Trace) > len(want) {
				s.Fatalf("%s:%d: a restart added %q", file, i+1, s.Trace[len(want):])
			}
		}
	}
}

// Note adds a line to the trace.
func (s *Session) Note(line string) { s.Trace = append(s.Trace, line) }

// Check ends the test on an error.
func (s *Session) Check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// Number parses a word.
func (s *Session) Number(word string) int {
	n, err := strconv.Atoi(word)
	s.Check(err)
	return n
}

// Numbers parses a list with commas.
func (s *Session) Numbers(list string) (all []uint64) {
	for word := range strings.SplitSeq(list, ",") {
		all = append(all, uint64(s.Number(word)))
	}
	return all
}
