package demo

import (
	"context"
	"fmt"
	"io"
	"time"
)

// replace puts a newcomer in one member's place, and checks everything again.
func (p *conversation) replace(ctx context.Context) error {
	if p.group.Size() > quickSize {
		fmt.Fprintf(p.out, "\nWith up to %d nodes, the demo goes on to replace one.\n", quickSize)
		return nil
	}
	old := p.group.Name(p.away)
	if p.faults() == 0 {
		fmt.Fprintf(p.out, "\n     -- %s is to leave; all approve a newcomer in its place --\n", old)
	} else {
		if err := p.group.Stop(p.away); err != nil {
			return err
		}
		fmt.Fprintf(p.out, "\n     -- %s dies for good; the others approve a newcomer in its place --\n", old)
	}
	began := time.Now()
	newcomer, err := p.group.Add()
	if err != nil {
		return err
	}
	p.recorder.auditor.Join()
	p.recorder.auditor.Leave(p.away)
	if _, err := p.group.Change(ctx, p.group.Members(), []int{newcomer}, []int{p.away}); err != nil {
		return err
	}
	name := p.group.Name(newcomer)
	fmt.Fprintf(p.out, "     -- a key ceremony with no dealer, and %s is in: %v --\n", name, time.Since(began).Round(10*time.Millisecond))

	history, err := p.recorder.await(ctx, newcomer)
	if err != nil {
		return err
	}
	if err := p.group.Stop(p.away); err != nil {
		return err
	}
	if err := p.reply(ctx, newcomer, fmt.Sprintf("New here, and I have read all %d messages.", len(history))); err != nil {
		return err
	}
	histories, err := p.recorder.awaitAll(ctx)
	if err != nil {
		return err
	}
	if err := p.recorder.report(io.Discard, histories); err != nil {
		return err
	}
	fmt.Fprintf(p.out, "The same checks hold after the change, also for the history that %s copied.\n", name)
	return nil
}
