//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// A consumer reads over the network, and takes nothing but its cursor from member to member.
type consumer struct {
	*group
	tokens map[*rig.Member]string
	reader int // in the ledger, which holds it to all that a member must show
	cursor node.Cursor
	count  uint64

	misplaced int // stays that began at another index than the one after the last stay's
	lastIndex uint64
}

// move takes a consumer from member to member while they all answer each other.
func move(ctx context.Context, g *group) error {
	c := &consumer{group: g, tokens: map[*rig.Member]string{}, reader: g.ledger.Join(), cursor: node.Cursor{}}
	for _, m := range g.members {
		m.Flags = []string{"--api", rig.Addr(m.Spare)}
		token, err := command(ctx, m, "token", "add", "consumer", "--allow", "read")
		if err != nil {
			return err
		}
		c.tokens[m] = strings.TrimSpace(token)
	}
	if err := start(ctx, g.members...); err != nil {
		return err
	}
	hush := g.converse(ctx)
	defer hush()

	var killed, frozen int
	at := 0
	for moved := range *moves {
		next := (at + 1 + rand.N(len(g.members)-1)) % len(g.members)
		from, to := g.members[at], g.members[next]
		var err error
		switch {
		case moved%10 == 9:
			killed++
			err = c.stay(ctx, from, func() { rig.Kill(from) })
			err = errors.Join(err, start(ctx, from))
		case moved%3 == 2: // so that the cursor is ahead of the next member
			frozen++
			err = errors.Join(rig.Freeze(to), c.stay(ctx, from, func() {}), rig.Thaw(to))
		default:
			err = c.stay(ctx, from, func() {})
		}
		if err := errors.Join(err, g.ledger.Err()); err != nil {
			return fmt.Errorf("move %d: %w", moved+1, err)
		}
		at = next
	}
	hush()
	if _, err := g.settle(ctx); err != nil {
		return err
	}
	if err := readTail(c.tail(ctx, g.members[at], "--no-follow"), c.take); err != nil {
		return err
	}
	totals, err := g.judge(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("  %d moves: %d from a member that was killed, %d to one that had been frozen, %d to another index than the next\n"+
		"  the consumer had all %d messages, each once and after its causes\n", *moves, killed, frozen, c.misplaced, totals.Delivered)
	return nil
}

func (c *consumer) tail(ctx context.Context, m *rig.Member, args ...string) *exec.Cmd {
	args = append([]string{"tail", "--json", "--url", "http://" + rig.Addr(m.Spare), "--after", c.cursor.String()}, args...)
	cmd := exec.CommandContext(ctx, *binary, args...)
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), "BCRB_TOKEN="+c.tokens[m]), rig.DiesWithParent()
	return cmd
}

// stay reads at one member for a random time from its first message, which often ends within
// a batch. It calls parting while the stream is still open.
func (c *consumer) stay(ctx context.Context, m *rig.Member, parting func()) error {
	ctx, leave := context.WithTimeout(ctx, rig.Patience)
	defer leave()
	var end time.Time
	left := false
	err := readTail(c.tail(ctx, m), func(l line) {
		if left {
			return
		}
		if end.IsZero() {
			end = time.Now().Add(rand.N(150 * time.Millisecond))
			if l.Index != c.lastIndex+1 {
				c.misplaced++
			}
		}
		c.take(l)
		if time.Now().After(end) && rand.N(4) == 0 {
			left = true
			parting()
			leave()
		}
	})
	if left {
		return nil
	}
	return errors.Join(fmt.Errorf("the stream from %s ended or stalled", m.Name), err)
}

func (c *consumer) take(l line) {
	c.cursor[l.Sender], c.lastIndex = l.Seq, l.Index
	c.count++
	l.Index = c.count
	c.show(c.reader, l)
}

// converse has each member answer whatever it reads from another, until hush.
func (g *group) converse(ctx context.Context) (hush func()) {
	talking, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	for number, m := range g.members {
		heard := task.NewSignal()
		heard.Raise()
		running.Go(func() {
			err := readTail(m.Command(talking, *binary, "tail", "--json"), func(l line) {
				g.show(number, l)
				if g.numbers[l.Sender] != number {
					heard.Raise()
				}
			})
			if talking.Err() == nil {
				g.fail(errors.Join(errors.New("a following tail ended"), err))
			}
		})
		running.Go(func() {
			for task.Sleep(talking, rand.N(20*time.Millisecond)) == nil {
				select {
				case <-heard:
					g.answer(ctx, m) // hush lets it finish, or it might be accepted after the final count
				case <-talking.Done():
				}
			}
		})
	}
	return func() {
		cancel()
		running.Wait()
	}
}

// answer publishes a few messages, of which the ledger takes all that has been read to be causes.
func (g *group) answer(ctx context.Context, m *rig.Member) {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	attempt, payloads := g.ledger.Attempt(g.number(m), 1+rand.N(8), 100)
	if first, err := m.PublishBatch(ctx, payloads); err == nil {
		attempt.Accepted(first)
	} else if !errors.Is(err, node.ErrUnknownOutcome) {
		attempt.Refused()
	}
}
