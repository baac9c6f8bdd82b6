package bootstrap

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/display"
)

// CeremonyProgress is the state of a key ceremony, as one member sees it.
type CeremonyProgress struct {
	Group       string                // the group's name
	Fingerprint string                // of the group file, for members to compare
	Addrs       []multiaddr.Multiaddr // where the others can dial this member
	Members     int
	Deals       int // good deals, our own included
	Signatures  int // of the key that we signed; zero until we have all deals
	Done        bool
	Waiting     []AwaitedMember
	// Change is set if a newcomer or a rejoining member is waiting for something other than a ceremony, and
	// says what that is. The counts are then zero.
	Change string
}

// AwaitedMember is a member that the ceremony waits for. Its deal is missing or, once all deals have arrived,
// its signature is.
type AwaitedMember struct {
	Name   string
	Reason string // such as "unreachable"; empty if nothing is known to be wrong
}

// String gives the counts in one line, followed by an indented line for each
// reason to wait. It is safe to print on a terminal.
func (p CeremonyProgress) String() string {
	if p.Change != "" {
		return p.Change
	}
	if p.Done {
		return fmt.Sprintf("key ceremony: done, %d of %d signatures", p.Signatures, p.Members)
	}
	var b strings.Builder
	fmt.Fprintf(&b, "key ceremony: %d of %d deals, %d of %d signatures", p.Deals, p.Members, p.Signatures, p.Members)
	var reasons []string
	names := make(map[string][]string)
	for _, m := range p.Waiting {
		if names[m.Reason] == nil {
			reasons = append(reasons, m.Reason)
		}
		names[m.Reason] = append(names[m.Reason], m.Name)
	}
	for _, reason := range reasons {
		b.WriteString("\n  waiting for " + strings.Join(names[reason], ", "))
		if reason != "" {
			b.WriteString(": " + reason)
		}
	}
	return b.String()
}

func (p CeremonyProgress) clone() CeremonyProgress {
	p.Addrs, p.Waiting = slices.Clone(p.Addrs), slices.Clone(p.Waiting)
	return p
}

func (c *ceremony) snapshot() CeremonyProgress {
	g := c.net.group
	p := CeremonyProgress{Group: g.Name(), Fingerprint: g.Fingerprint(), Addrs: c.net.Addrs(), Members: g.Size()}
	for i := range p.Members {
		s := c.part.Status(i)
		if s.Dealt {
			p.Deals++
		}
		if s.Signed {
			p.Signatures++
		}
	}
	p.Done = p.Signatures == p.Members
	var awaited []int
	for i := range p.Members {
		// Also list a member that has sent its deal but has a problem, even while other deals are still
		// missing.
		if s := c.part.Status(i); !s.Dealt || s.Problem != "" || p.Deals == p.Members && !s.Signed {
			awaited = append(awaited, i)
		}
	}
	for _, i := range awaited {
		p.Waiting = append(p.Waiting, AwaitedMember{Name: g.Member(i).Name, Reason: c.reason(i, len(awaited))})
	}
	slices.SortFunc(p.Waiting, func(a, b AwaitedMember) int { return strings.Compare(a.Name, b.Name) })
	return p
}

// reason says why the ceremony waits for a member. When many members are awaited, it leaves out the details
// of failed dials, which would fill the screen.
func (c *ceremony) reason(member, awaited int) string {
	const maxDetailed = 8
	problem, link := c.part.Status(member).Problem, c.links[member]
	switch {
	case problem != "" || link == nil:
		return problem
	case awaited > maxDetailed && errors.Is(link, errUnreachable):
		return errUnreachable.Error()
	}
	return display.Escape(link.Error()) // the member chose the addresses in this text, so escape it
}
