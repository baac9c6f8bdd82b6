//go:build linux

package main

import (
	"context"
	"os"
	"os/exec"
	"time"

	"github.com/bcrb-net/bcrb/node"
)

// moveRate is high enough that members often deliver concurrent batches in different orders.
const moveRate = 100

// A consumer reads over the network, and takes nothing but its cursor from member to member.
type consumer struct {
	g            *group
	urls, tokens map[*member]string
	reader       int // in the ledger, which holds it to all that a member must show
	cursor       node.Cursor
	count        uint64

	misplaced int // stays that began at another index than the one after the last stay's
	lastIndex uint64
}

// move takes a consumer from member to member while they all answer each other.
func move(g *group) {
	c := &consumer{g: g, urls: map[*member]string{}, tokens: map[*member]string{}, reader: g.ledger.Join(), cursor: node.Cursor{}}
	for _, m := range g.members {
		addr := hostPort(freePorts(1))
		m.Flags = append(m.Flags, "--api", addr)
		c.urls[m], c.tokens[m] = "http://"+addr, m.run("token", "add", "consumer", "--allow", "read")
	}
	g.startAudited(moveRate)
	at, frozen := g.members[0], 0
	for moved := range *moves {
		next := g.pick(1, without(g.members, at))
		switch {
		case moved%10 == 9:
			c.stay(at, func() { kill(at) })
			g.start(at)
			g.killed++
		case moved%3 == 2: // so that the cursor is ahead of the next member
			whileFrozen(next, func() { c.stay(at, func() {}) })
			frozen++
		default:
			c.stay(at, func() {})
		}
		check(g.ledger.Err())
		at = next[0]
	}
	g.rest()
	ctx, cancel := patient(g.ctx)
	defer cancel()
	check(readTail(c.tail(ctx, at, "--no-follow"), c.take))
	note("%d moves: %d from a member that was killed, %d to one that had been frozen, %d to another index than the next", *moves, g.killed, frozen, c.misplaced)
	g.judge()
}

func (c *consumer) tail(ctx context.Context, m *member, args ...string) *exec.Cmd {
	cmd := command(ctx, *binary, append([]string{"tail", "--json", "--url", c.urls[m], "--after", c.cursor.String()}, args...)...)
	cmd.Env = append(os.Environ(), "BCRB_TOKEN="+c.tokens[m])
	return cmd
}

// stay reads at one member for a random time from its first message, which often ends within
// a batch. It calls parting while the stream is still open.
func (c *consumer) stay(m *member, parting func()) {
	ctx, leave := patient(c.g.ctx)
	defer leave()
	var end time.Time
	left := false
	err := readTail(c.tail(ctx, m), func(l line) {
		if left {
			return
		}
		if end.IsZero() {
			end = time.Now().Add(time.Duration(c.g.rng.IntN(150)) * time.Millisecond)
			if l.Index != c.lastIndex+1 {
				c.misplaced++
			}
		}
		c.take(l)
		if left = time.Now().After(end) && c.g.rng.IntN(4) == 0; left {
			parting()
			leave()
		}
	})
	if !left {
		failf("the stream from %s ended or stalled: %w", m.Name, err)
	}
}

func (c *consumer) take(l line) {
	c.cursor[l.Sender], c.lastIndex = l.Seq, l.Index
	c.count++
	l.Index = c.count
	c.g.show(c.reader, l)
}
