package signed

import (
	"fmt"

	"github.com/bcrb-net/bcrb/keys"
)

// A Succession says that one epoch was followed by another. The members of the earlier epoch sign it.
type Succession struct {
	From, To keys.GroupID
	// Last is the last seq, when From ended, of everyone who had ever been a member.
	Last Seqs
}

// Text returns the bytes that are signed.
func (s Succession) Text() string {
	b := fmt.Appendf(nil, successionHeading+"from %s\nto %s\n", s.From, s.To)
	return string(appendSeqs(b, "last ", s.Last))
}

// ParseSuccession parses the result of [Succession.Text], and nothing else.
func ParseSuccession(text string) (Succession, error) {
	r := reader{text}
	r.line("") // the heading
	from, _ := r.line("from ")
	to, _ := r.line("to ")
	s := Succession{From: from.hash(0), To: to.hash(0), Last: r.seqs("last ")}
	if s.Text() != text {
		return Succession{}, errMalformed
	}
	return s, nil
}
