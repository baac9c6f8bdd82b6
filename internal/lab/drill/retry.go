//go:build unix

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// lanes is how many publish commands run at once. One alone is seldom caught between its
// message's write and its own exit.
const lanes = 6

// An order is a message that the publisher sends until a command confirms it.
type order struct {
	key, text string
	attempt   *audit.Attempt
	seq       uint64
}

type publisher struct {
	*group
	node *rig.Member
	open [lanes]*order // nil if the lane's last order is confirmed
	keys atomic.Uint64

	mu        sync.Mutex
	confirmed []*order

	cutShort int             // commands that a kill left without an answer
	storedAt map[uint64]bool // seqs that were on the node's disk, and not confirmed, after a kill
}

// retry kills a publisher and its node together, again and again.
func retry(ctx context.Context, g *group) error {
	if err := start(ctx, g.members...); err != nil {
		return err
	}
	p := &publisher{group: g, node: g.members[0], storedAt: map[uint64]bool{}}
	killed, changed := 0, false
	for killed < *kills || !changed {
		if err := p.publishUntilKilled(ctx); err != nil {
			return err
		}
		killed++
		stored, err := p.restart(ctx)
		if err != nil {
			return err
		}
		// The change comes between a message's write and its retry.
		if !changed && killed >= *kills/2 && stored > 0 {
			if err := g.replaceLast(ctx); err != nil {
				return fmt.Errorf("changing members: %w", err)
			}
			changed = true
		}
	}
	for lane, o := range p.open {
		if o != nil {
			if err := p.send(ctx, lane); err != nil {
				return err
			}
		}
	}
	totals, err := g.judge(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("  %d kills and a change of members left %d commands without an answer; %d of their messages had been stored\n  %v, each once\n",
		killed, p.cutShort, len(p.storedAt), totals)
	return p.checkMemory(ctx, p.confirmed[0])
}

// publishUntilKilled lets at least one message through, so that the run moves on however
// slow the machine is, and then strikes at a random moment.
func (p *publisher) publishUntilKilled(ctx context.Context) error {
	alive, kill := context.WithCancel(ctx)
	defer kill()
	work, alive := errgroup.WithContext(alive)
	var struck atomic.Bool
	progress := task.NewSignal()
	for lane := range lanes {
		work.Go(func() error {
			for !struck.Load() {
				if err := p.send(alive, lane); err != nil && !struck.Load() {
					return err
				}
				progress.Raise()
			}
			return nil
		})
	}
	select {
	case <-progress:
		time.Sleep(rand.N(30 * time.Millisecond))
	case <-alive.Done():
	}
	struck.Store(true)
	kill()
	rig.Kill(p.node)
	return work.Wait()
}

// send runs one command, for the lane's open order or else a new one.
func (p *publisher) send(ctx context.Context, lane int) (err error) {
	if p.open[lane] == nil {
		attempt, payloads := p.ledger.Attempt(p.number(p.node), 1, 40)
		p.open[lane] = &order{key: fmt.Sprint("order-", p.keys.Add(1)), text: string(payloads[0]), attempt: attempt}
	}
	o := p.open[lane]
	if o.seq, err = p.publish(ctx, o.key, o.text); err != nil {
		return err
	}
	o.attempt.Accepted(o.seq)
	p.open[lane] = nil
	p.mu.Lock()
	defer p.mu.Unlock()
	p.confirmed = append(p.confirmed, o)
	return nil
}

func (p *publisher) publish(ctx context.Context, key, text string) (seq uint64, err error) {
	out, err := command(ctx, p.node, "publish", "--topic", "orders", "--id", key, text)
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(strings.TrimSpace(out), 10, 64)
}

// restart returns how many messages the node has that the publisher does not know it has.
func (p *publisher) restart(ctx context.Context) (stored int, err error) {
	for _, o := range p.open {
		if o != nil {
			p.cutShort++
		}
	}
	if err := start(ctx, p.node); err != nil {
		return 0, err
	}
	status, err := p.node.Status(ctx)
	if err != nil {
		return 0, err
	}
	known := map[uint64]bool{}
	for _, o := range p.confirmed {
		known[o.seq] = true
	}
	for seq := uint64(1); seq <= status.Published; seq++ {
		if !known[seq] {
			p.storedAt[seq] = true
			stored++
		}
	}
	return stored, nil
}

// checkMemory tries a key from before all the kills and the change.
func (p *publisher) checkMemory(ctx context.Context, o *order) error {
	seq, err := p.publish(ctx, o.key, o.text)
	if err != nil {
		return err
	}
	if seq != o.seq {
		return fmt.Errorf("the key %s had seq %d, and now has %d", o.key, o.seq, seq)
	}
	reuse := p.node.Command(ctx, *binary, "publish", "--topic", "orders", "--id", o.key, "another message")
	if out, _ := reuse.CombinedOutput(); reuse.ProcessState.ExitCode() != 1 {
		return fmt.Errorf("the key %s with another message gave %v: %s", o.key, reuse.ProcessState, out)
	}
	return nil
}
