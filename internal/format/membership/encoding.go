package membership

import (
	"encoding/binary"
	"math"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
)

const (
	peerIDSize = 38
	// maxSent is more than any member can send in one epoch.
	maxSent = math.MaxUint64 >> 16
)

// Append appends the encoding of the membership history. A person's peer ID and name are written only in the
// first epoch that lists the person.
func (c *History) Append(b []byte) []byte {
	b = binary.AppendUvarint(b, c.Latest())
	people := 0
	for _, e := range c.Epochs {
		b = append(append(b, e.ID[:]...), byte(e.Version), byte(len(e.Authors)))
		for _, author := range e.Authors {
			b = binary.AppendUvarint(b, uint64(author))
			if author == people {
				p := c.Roster[author]
				b = append(append(append(b, p.ID...), byte(len(p.Name))), p.Name...)
				people++
			}
		}
		for _, sent := range e.Sent {
			b = binary.AppendUvarint(b, sent)
		}
	}
	return b
}

// Read reads what Append wrote. The result is valid only if r.Finish then returns nil.
func Read(r *codec.Reader) *History {
	c, seen := new(History), map[peer.ID]bool{}
	latest := r.Uvarint()
	for number := uint64(0); number <= latest && r.More(); number++ {
		var e Epoch
		r.Fill(e.ID[:])
		e.Version = batch.Version(r.Byte())
		r.Require(e.Version == 2 || e.Ordered() || e.Version == 1 && number == 0)
		size := int(r.Byte())
		r.Require(size >= 1 && size <= keys.MaxMembers && (size <= keys.MaxOrderedMembers || !e.Ordered()))
		for member := 0; member < size && r.More(); member++ {
			author := c.readAuthor(r, seen)
			r.Require(member == 0 || strings.Compare(string(c.Roster[e.Authors[member-1]].ID), string(c.Roster[author].ID)) < 0)
			e.Authors = append(e.Authors, author)
		}
		r.Require(len(e.Authors) == size)
		for member := 0; member < size && number < latest; member++ {
			e.Sent = append(e.Sent, r.Uvarint())
			r.Require(e.Sent[member] <= maxSent)
		}
		c.Epochs = append(c.Epochs, e)
	}
	r.Require(len(c.Epochs) > 0 && c.Latest() == latest)
	return c
}

func (c *History) readAuthor(r *codec.Reader, seen map[peer.ID]bool) int {
	author := r.Below(len(c.Roster) + 1)
	if author == len(c.Roster) {
		p := Person{ID: peer.ID(r.Bytes(peerIDSize))}
		p.Name = string(r.Bytes(int(r.Byte())))
		r.Require(!seen[p.ID])
		seen[p.ID], c.Roster = true, append(c.Roster, p)
	}
	return author
}
