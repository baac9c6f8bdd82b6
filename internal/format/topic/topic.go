// Package topic has the names of topics, and the patterns that select them.
package topic

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// MaxLength is the length of the longest topic. Like the set of allowed characters, it is part of the
// protocol version.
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

// Check returns an error that says why name is not a valid topic, or nil if it is valid.
func Check(name string) error {
	switch {
	case Valid(name):
		return nil
	case strings.HasSuffix(name, "*"):
		return fmt.Errorf("%.140q is a pattern, but a message needs one topic; leave out the *", name)
	}
	return fmt.Errorf("%.140q is not a valid topic; use up to %d of A-Z a-z 0-9 . _ / -", name, MaxLength)
}

// A Filter is a list of patterns. A pattern is a topic, or a prefix of topics followed by *. An empty list
// selects every topic. The pattern "" selects only the empty topic.
type Filter []string

// Check returns an error for the first invalid pattern, or nil if all are valid.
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

// Covers reports whether f selects every topic that pattern matches, by one of its own patterns alone.
func (f Filter) Covers(pattern string) bool {
	start, open := strings.CutSuffix(pattern, "*")
	if !open {
		return f.Selects(pattern)
	}
	return len(f) == 0 || slices.ContainsFunc(f, func(own string) bool {
		ownStart, ownOpen := strings.CutSuffix(own, "*")
		return ownOpen && strings.HasPrefix(start, ownStart)
	})
}

// Describe lists the patterns for people, as in `"orders/*" or "news"`.
func (f Filter) Describe() string {
	words := make([]string, len(f))
	for i, pattern := range f {
		if words[i] = strconv.Quote(pattern); pattern == "" {
			words[i] = `"" (no topic)`
		}
	}
	return strings.Join(words, " or ")
}
