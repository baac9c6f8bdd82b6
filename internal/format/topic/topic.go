// Package topic has the names of topics, and the patterns that select them.
package topic

import (
	"fmt"
	"slices"
	"strings"
)

// MaxLength is part of the protocol version, as is the alphabet.
const MaxLength = 128

// Valid reports whether name matches [A-Za-z0-9._/-]{0,128}.
func Valid[T string | []byte](name T) bool {
	for i := range len(name) {
		switch c := name[i]; {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '.', c == '_', c == '/', c == '-':
		default:
			return false
		}
	}
	return len(name) <= MaxLength
}

// Check says what is wrong with a name.
func Check(name string) error {
	switch {
	case Valid(name):
		return nil
	case strings.HasSuffix(name, "*"):
		return fmt.Errorf("%.140q is a pattern, but a message needs one topic; leave out the *", name)
	}
	return fmt.Errorf("%.140q is not a valid topic; use up to %d of A-Z a-z 0-9 . _ / -", name, MaxLength)
}

// A Filter is a list of patterns. Each is a topic, or the start of one and then *.
// An empty list selects every topic, and the pattern "" only the empty one.
type Filter []string

// Check says what is wrong with the first bad pattern.
func (f Filter) Check() error {
	for _, pattern := range f {
		if !Valid(strings.TrimSuffix(pattern, "*")) {
			return fmt.Errorf("%.140q is not a valid topic; use up to %d of A-Z a-z 0-9 . _ / -, and * only at the end", pattern, MaxLength)
		}
	}
	return nil
}

// Selects reports whether any pattern matches name.
func (f Filter) Selects(name string) bool {
	return len(f) == 0 || slices.ContainsFunc(f, func(pattern string) bool {
		start, open := strings.CutSuffix(pattern, "*")
		return name == start || open && strings.HasPrefix(name, start)
	})
}
