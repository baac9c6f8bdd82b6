package home

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/topic"
)

// maxScopeTopics limits a token's patterns. Every read of the token matches each message against all of them.
const maxScopeTopics = 32

// A Scope limits a token to some topics, to a time, or both. A token with either limit is a scoped token. The
// zero Scope limits nothing.
type Scope struct {
	Topics  topic.Filter // empty for all topics
	Expires time.Time    // the first moment at which the token is refused; zero for never
}

// IsZero reports whether the scope limits nothing.
func (s Scope) IsZero() bool { return len(s.Topics) == 0 && s.Expires.IsZero() }

// Equal reports whether two scopes have the same patterns and the same expiry.
func (s Scope) Equal(other Scope) bool {
	return slices.Equal(s.Topics, other.Topics) && s.Expires.Equal(other.Expires)
}

// HasExpired reports whether a token with this scope is refused at the given time.
func (s Scope) HasExpired(now time.Time) bool { return !s.Expires.IsZero() && !now.Before(s.Expires) }

// CheckTopics returns an error if the scope has an invalid pattern, or too many.
func (s Scope) CheckTopics() error {
	if len(s.Topics) > maxScopeTopics {
		return fmt.Errorf("a token has at most %d patterns; cover several topics with one that ends in *", maxScopeTopics)
	}
	return s.Topics.Check()
}

// String describes the limits, in words that can follow a verb: `only on "orders/*" until 2026-01-31T12:00:00Z`.
func (s Scope) String() string {
	var limits []string
	if len(s.Topics) > 0 {
		limits = append(limits, "only on "+s.Topics.Describe())
	}
	if !s.Expires.IsZero() {
		limits = append(limits, "until "+FormatTokenTime(s.Expires))
	}
	return strings.Join(limits, " ")
}

// FormatTokenTime returns a token's time of making or of expiry, as the token file has it.
func FormatTokenTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }
