package history

import (
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A Control lets an operator see which members the copying waits for, and tell it to go on without them. One
// Control can serve several calls of Copy. The zero value is ready to use, and it is safe for concurrent use.
type Control struct {
	mu      sync.Mutex
	awaited []peer.ID
	without []peer.ID
	problem error // why the last attempt failed; cleared once a batch is stored
	liedTo  bool
}

// Waiting returns the members that the copying waits for, of which at least some must answer. If an
// [ErrFalseHistory] holds the copying up, it also returns that error.
func (c *Control) Waiting() (members []peer.ID, problem error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.awaited, c.problem
}

// Doubtful returns the members that the copying waits for, and those given to GoOnWithout.
func (c *Control) Doubtful() []peer.ID {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Concat(c.awaited, c.without)
}

// GoOnWithout tells the copying not to wait for those members any longer. It still uses their answers if they
// come. But after an [ErrFalseHistory], it no longer asks those members for their lists.
func (c *Control) GoOnWithout(members ...peer.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, id := range members {
		if !slices.Contains(c.without, id) {
			c.without = append(c.without, id)
		}
	}
}

// exclusion reports whether the operator has named a member in GoOnWithout, and whether the member is
// therefore barred from giving its list.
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
