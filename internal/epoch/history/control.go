package history

import (
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A Control shows an operator what the copying waits for, and takes the operator's answer.
// It lasts through several calls of Copy. The zero value is ready, and safe for concurrent use.
type Control struct {
	mu      sync.Mutex
	awaited []peer.ID
	without []peer.ID
	problem error // why the last attempt failed, until another has placed something
	liedTo  bool
}

// Waiting returns the members of which some must answer before the copying can go on, and
// the [ErrFalseHistory] that holds it up, if there is one.
func (c *Control) Waiting() (members []peer.ID, problem error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.awaited, c.problem
}

// Doubtful returns the members that are awaited, or that the operator has named.
func (c *Control) Doubtful() []peer.ID {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Concat(c.awaited, c.without)
}

// GoOnWithout has the copying wait no longer for those members. One that answers is still
// used. But once more than f have lied, the named members are not asked for their lists.
func (c *Control) GoOnWithout(members ...peer.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, id := range members {
		if !slices.Contains(c.without, id) {
			c.without = append(c.without, id)
		}
	}
}

// exclusion returns whether the operator has named a member, and whether it must not be asked.
func (c *Control) exclusion(id peer.ID) (named, barred bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	named = slices.Contains(c.without, id)
	return named, named && c.liedTo
}

func (c *Control) setAwaited(members []peer.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.awaited = members
}

func (c *Control) setProblem(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.problem, c.liedTo = err, c.liedTo || err != nil
}
