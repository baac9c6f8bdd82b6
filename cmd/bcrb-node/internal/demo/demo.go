// Package demo implements "bcrb-node demo". It runs a short conversation, or an attack by one faulty member,
// on a real group in this process. It then checks bcrb's promises against what the members really delivered.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
)

// quickSize is the largest group whose demo is over in seconds.
const quickSize = 32

// Run starts every member of a new group, runs the conversation, and describes it on out. It fails if a
// promise was broken. The caller closes the group.
func Run(ctx context.Context, g *localgroup.Group, out io.Writer) error {
	limit := timeoutFor(g.Size())
	ctx, cancel := context.WithTimeoutCause(ctx, limit,
		fmt.Errorf("the demo did not finish in %v; on a busy machine, try fewer --nodes", limit))
	defer cancel()

	p := &conversation{group: g, recorder: newRecorder(g), out: out, away: g.Size() - 1}
	for _, act := range []func(context.Context) error{p.start, p.converse, p.outage, p.comeBack, p.check, p.replace} {
		if err := act(ctx); err != nil {
			if cause := context.Cause(ctx); errors.Is(ctx.Err(), context.DeadlineExceeded) {
				return fmt.Errorf("%w (%w)", cause, err)
			} else if cause != nil {
				return cause
			}
			return err
		}
	}
	return nil
}

// timeoutFor returns the time limit for a demo with size members. It grows with the number of links, since
// one machine serves them all.
func timeoutFor(size int) time.Duration {
	return time.Minute + time.Duration(size*size)*time.Second/5
}

// A conversation is one run of the demo without an attack.
type conversation struct {
	group    *localgroup.Group
	recorder *recorder
	out      io.Writer
	away     int // the member that is stopped and comes back
	told     int // how many published messages have been printed
}

func (p *conversation) faults() int { return (p.group.Size() - 1) / 3 }

// speaker returns the member that plays the given part in the conversation. If the group has fewer members
// than there are parts, a member plays several.
func (p *conversation) speaker(part int) int { return part % p.group.Size() }

func (p *conversation) start(ctx context.Context) error {
	size := p.group.Size()
	if size == 1 {
		fmt.Fprintln(p.out, "Starting 1 node on loopback.")
	} else {
		fmt.Fprintf(p.out, "Starting %d nodes on loopback, each with its own keys, store and libp2p host.\n", size)
	}
	if size > quickSize {
		fmt.Fprintf(p.out, "One process serves all %d links between them, so this may take minutes.\n", size*(size-1)/2)
	}
	for i := range size {
		if _, err := p.group.Start(ctx, i); err != nil {
			return err
		}
	}
	if err := p.group.AwaitLinks(ctx); err != nil {
		return err
	}
	if f := p.faults(); f > 0 {
		fmt.Fprintf(p.out, "It takes %d of them to decrypt a message, and any %d may fail or lie.\n\n", size-f, f)
	} else {
		fmt.Fprint(p.out, "A group of fewer than 4 tolerates no fault: use --nodes 4 to see one survived.\n\n")
	}
	return nil
}

func (p *conversation) converse(ctx context.Context) error {
	if err := p.reply(ctx, p.speaker(0), "Shall we release today?"); err != nil {
		return err
	}
	return p.reply(ctx, p.speaker(1), "Yes, once the tests pass.")
}

// outage stops one member. It shows that a group of four or more carries on, and that a smaller group waits.
func (p *conversation) outage(ctx context.Context) error {
	if _, err := p.recorder.awaitAll(ctx); err != nil {
		return err
	}
	if err := p.group.Stop(p.away); err != nil {
		return err
	}
	name := p.group.Name(p.away)
	switch {
	case p.group.Size() == 1:
		fmt.Fprintf(p.out, "     -- %s stops --\n", name)
		return nil
	case p.faults() == 0:
		fmt.Fprintf(p.out, "     -- %s stops; a message is accepted, but delivery must wait --\n", name)
		if err := p.reply(ctx, 0, "They pass. Is anyone there?"); err != nil {
			return err
		}
		if p.group.Node(0).Status().Pending == 0 {
			return fmt.Errorf("%s delivered a message without a quorum", p.group.Name(0))
		}
		return nil
	}
	fmt.Fprintf(p.out, "     -- %s stops; the others carry on --\n", name)
	if err := p.reply(ctx, 2, "They pass. Who writes the notes?"); err != nil {
		return err
	}
	if err := p.together(ctx, "I will.", "Let me."); err != nil {
		return err
	}
	if err := p.reply(ctx, 2, "You both spoke at once. Share them."); err != nil {
		return err
	}
	_, err := p.recorder.awaitAll(ctx)
	return err
}

func (p *conversation) comeBack(ctx context.Context) error {
	if _, err := p.group.Start(ctx, p.away); err != nil {
		return err
	}
	fmt.Fprintf(p.out, "     -- %s starts again from its disk --\n", p.group.Name(p.away))
	return p.reply(ctx, p.away, "Back, and I missed nothing. Release it.")
}

func (p *conversation) check(ctx context.Context) error {
	histories, err := p.recorder.awaitAll(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintln(p.out, "\nWhat each member delivered, in its order:")
	sent, width := p.recorder.published(), len(p.group.Name(p.group.Size()-1))
	for i, history := range histories {
		fmt.Fprintf(p.out, "  %-*s ", width, p.group.Name(i))
		for _, m := range history {
			fmt.Fprint(p.out, " ", 1+slices.IndexFunc(sent, is(m.Name, m.Seq)))
		}
		fmt.Fprintln(p.out)
	}
	switch {
	case p.faults() == 0:
	case p.recorder.ordered():
		fmt.Fprintln(p.out, "Messages 4 and 5 were published at once, and the members agreed which comes first.")
	default:
		fmt.Fprintln(p.out, "Messages 4 and 5 were published at once, so either may come first.")
	}
	fmt.Fprintln(p.out, "\nChecked against those histories:")
	return p.recorder.report(p.out, histories)
}

// reply publishes text as member i, once that member has delivered all earlier messages.
func (p *conversation) reply(ctx context.Context, i int, text string) error {
	if _, err := p.recorder.await(ctx, i); err != nil {
		return err
	}
	if err := p.recorder.publish(ctx, i, text); err != nil {
		return err
	}
	p.tell()
	return nil
}

// together publishes texts[i] as member i, all at the same time, once every member has delivered all earlier
// messages.
func (p *conversation) together(ctx context.Context, texts ...string) error {
	if _, err := p.recorder.awaitAll(ctx); err != nil {
		return err
	}
	var speakers errgroup.Group
	for i, text := range texts {
		speakers.Go(func() error { return p.recorder.publish(ctx, i, text) })
	}
	err := speakers.Wait()
	p.tell()
	return err
}

// tell prints the messages published since it was last called.
func (p *conversation) tell() {
	for _, s := range p.recorder.published()[p.told:] {
		p.told++
		fmt.Fprintf(p.out, "  %d  %s: %s\n", p.told, s.Name, s.Data)
	}
}
