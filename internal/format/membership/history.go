// Package membership holds a group's membership history: who was a member in each epoch, and how many
// messages each member sent in it. All correct members hold the same membership history.
//
// A member has two numbers. Its member number is its position in one epoch's list, and changes from epoch to
// epoch. Its author number is its position in the list of all who have ever been members, and never changes.
package membership

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/keys"
)

// A History is a membership history. It is immutable. All its epochs have ended, except the last.
type History struct {
	// Roster lists everyone who has ever been a member, in the order in which they first joined. An author
	// number is an index into Roster.
	Roster []Person
	Epochs []Epoch // by number
}

// A Person is a present or former member. A peer ID keeps the same name for ever.
type Person struct {
	Name string
	ID   peer.ID
}

// An Epoch is the record of one epoch.
type Epoch struct {
	ID      keys.GroupID
	Version batch.Version // the protocol version, which says how to read its batches
	Authors []int         // by member number: the author number
	Sent    []uint64      // by member number: messages delivered; nil until the epoch ends
}

// Order returns the order in which the epoch delivers its messages.
func (e Epoch) Order() keys.Order { return keys.OrderOf(int(e.Version)) }

// Ordered reports whether the epoch has a total order.
func (e Epoch) Ordered() bool { return e.Order() == keys.TotalOrder }

// New begins the membership history of a group at epoch 0.
func New(g *keys.Group) *History { return new(History).extend(g) }

// Next returns the history in which the last epoch has ended and its successor has begun. lastSeqs gives each
// member's last seq in the ended epoch, by member number.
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

// Until returns the membership history as it was when the given epoch began. Other packages call this result
// the outcome of the previous epoch.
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

// WasOrdered reports whether any epoch, including the last, has a total order.
func (c *History) WasOrdered() bool { return slices.ContainsFunc(c.Epochs, Epoch.Ordered) }

// Holds reports whether g is the group file of one of the epochs in this history.
func (c *History) Holds(g *keys.Group) bool {
	return g.Epoch() <= c.Latest() && c.Epochs[g.Epoch()].ID == g.ID()
}

// Author returns a peer's author number, if the peer has ever been a member.
func (c *History) Author(id peer.ID) (author int, found bool) {
	author = slices.IndexFunc(c.Roster, func(p Person) bool { return p.ID == id })
	return author, author >= 0
}

// Number returns a peer's member number in an epoch. It returns false if the peer is not a member there, or
// if the history has no such epoch.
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

// Before returns how many messages were delivered before an epoch began. At every member, the epoch's first
// message has that number plus one as its index.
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
