// Package membership is the record of a group's epochs: who was in each, and how many
// messages each member sent there. All correct members hold the same one.
package membership

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/keys"
)

// A History never changes. All its epochs but the last have ended.
type History struct {
	// Roster lists all who have ever been members, in the order in which they first came.
	// An author is a number in it.
	Roster []Person
	Epochs []Epoch // by number
}

// A Person keeps its name for good.
type Person struct {
	Name string
	ID   peer.ID
}

// An Epoch is one member list.
type Epoch struct {
	ID      keys.GroupID
	Version batch.Version // of the protocol, which says how to read its batches
	Authors []int         // by member number
	Sent    []uint64      // messages delivered in it, by member number; nil until it has ended
}

// New begins the membership history of a group at epoch 0.
func New(g *keys.Group) *History { return new(History).extend(g) }

// Next ends the last epoch, whose members have come to the given seqs, and begins
// its successor.
func (c *History) Next(lastSeqs []uint64, successor *keys.Group) *History {
	next := &History{Roster: slices.Clone(c.Roster), Epochs: slices.Clone(c.Epochs)}
	ended, before := &next.Epochs[c.Latest()], c.Seqs()
	ended.Sent = make([]uint64, len(ended.Authors))
	for member, author := range ended.Authors {
		ended.Sent[member] = lastSeqs[member] - before[author]
	}
	return next.extend(successor)
}

func (c *History) extend(g *keys.Group) *History {
	e := Epoch{ID: g.ID(), Version: batch.Version(g.Protocol())}
	for _, m := range g.Members() {
		author, known := c.Author(m.ID)
		if !known {
			author, c.Roster = len(c.Roster), append(c.Roster, Person{m.Name, m.ID})
		}
		e.Authors = append(e.Authors, author)
	}
	c.Epochs = append(c.Epochs, e)
	return c
}

// Until returns the membership history as it was when the given epoch began, which is the
// outcome of the one before.
func (c *History) Until(epoch uint64) *History {
	then, people := &History{Epochs: slices.Clone(c.Epochs[:epoch+1])}, 0
	then.Epochs[epoch].Sent = nil
	for _, e := range then.Epochs {
		people = max(people, slices.Max(e.Authors)+1)
	}
	then.Roster = c.Roster[:people:people]
	return then
}

// Latest returns the number of the last epoch.
func (c *History) Latest() uint64 { return uint64(len(c.Epochs) - 1) }

// Holds reports whether g is one of the epochs.
func (c *History) Holds(g *keys.Group) bool {
	return g.Epoch() <= c.Latest() && c.Epochs[g.Epoch()].ID == g.ID()
}

// Author finds a peer in the roster.
func (c *History) Author(id peer.ID) (author int, found bool) {
	author = slices.IndexFunc(c.Roster, func(p Person) bool { return p.ID == id })
	return author, author >= 0
}

// Number finds a peer among the members of an epoch, which need not exist.
func (c *History) Number(epoch uint64, id peer.ID) (member int, found bool) {
	if epoch > c.Latest() {
		return -1, false
	}
	member = slices.IndexFunc(c.Epochs[epoch].Authors, func(author int) bool { return c.Roster[author].ID == id })
	return member, member >= 0
}

// Lists reports whether a peer is a member of an epoch.
func (c *History) Lists(epoch uint64, id peer.ID) bool {
	_, found := c.Number(epoch, id)
	return found
}

// Members returns an epoch's members, by number.
func (c *History) Members(epoch uint64) []Person {
	members := make([]Person, len(c.Epochs[epoch].Authors))
	for member, author := range c.Epochs[epoch].Authors {
		members[member] = c.Roster[author]
	}
	return members
}

// Seqs returns each author's last seq in the epochs that have ended.
func (c *History) Seqs() []uint64 {
	seqs := make([]uint64, len(c.Roster))
	for _, e := range c.Epochs {
		for member, sent := range e.Sent {
			seqs[e.Authors[member]] += sent
		}
	}
	return seqs
}

// Before returns how many messages came before an epoch. Its first has the next index,
// at every member.
func (c *History) Before(epoch uint64) (messages uint64) {
	for _, e := range c.Epochs[:epoch] {
		for _, sent := range e.Sent {
			messages += sent
		}
	}
	return messages
}

// CheckNames refuses a successor that brings a former member back under another name.
func (c *History) CheckNames(successor *keys.Group) error {
	for _, m := range successor.Members() {
		if author, known := c.Author(m.ID); known && c.Roster[author].Name != m.Name {
			return fmt.Errorf("peer %s has been the member %s, and cannot become %s: a peer ID keeps its name for good", m.ID, c.Roster[author].Name, m.Name)
		}
	}
	return nil
}
