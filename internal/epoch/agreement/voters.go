package agreement

import (
	"math/bits"

	"github.com/bcrb-net/bcrb/protocol"
)

// voters is a set of members.
type voters [protocol.MaxMembers / 64]uint64

func (v *voters) has(member int) bool { return v[member/64]>>(member%64)&1 == 1 }

// add adds a member to the set, and reports whether it was not there before.
func (v *voters) add(member int) bool {
	had := v.has(member)
	v[member/64] |= 1 << (member % 64)
	return !had
}

func (v *voters) count() (members int) {
	for _, word := range v {
		members += bits.OnesCount64(word)
	}
	return members
}

// A voteCount counts the members for each value. Only a member's first answer counts.
type voteCount struct {
	answered voters
	byValue  [Both + 1]int
}

func (p *voteCount) add(member int, v Values) {
	if p.answered.add(member) {
		p.byValue[v]++
	}
}
