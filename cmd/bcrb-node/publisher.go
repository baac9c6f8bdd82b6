package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

// diagnosisTimeout limits a request for the node's status that only serves to explain a wait.
const diagnosisTimeout = time.Second

// A publisher sends batches to the node, one at a time so that they stay in order. It counts what was
// accepted, so that it can show progress and say how far a failed command got.
type publisher struct {
	client   *client.Client
	envelope node.Envelope

	last       uint64 // seq of the last accepted message
	unknown    uint64 // how many messages after that one have an unknown outcome
	waitFailed bool   // all were accepted, but the wait for delivery failed
	accepted   atomic.Uint64
	bytes      atomic.Int64
	waitingFor atomic.Uint64 // the number of the request that the node has yet to answer, or 0
	requests   uint64
}

// begin records in p.waitingFor that a new request is waiting for the node's answer, until end is called.
func (p *publisher) begin() (end func()) {
	p.requests++
	p.waitingFor.Store(p.requests)
	return func() { p.waitingFor.Store(0) }
}

func (p *publisher) sendBatch(ctx context.Context, batch [][]byte) error {
	defer p.begin()()
	count := uint64(len(batch))
	first, err := p.client.PublishWith(ctx, p.envelope, batch...)
	switch {
	case err == nil:
		p.last = first + count - 1
		p.accepted.Add(count)
		var size int64
		for _, message := range batch {
			size += int64(len(message))
		}
		p.bytes.Add(size)
	case errors.Is(err, node.ErrUnknownOutcome):
		p.unknown = count
	}
	return err
}

func (p *publisher) awaitDelivery(ctx context.Context) error {
	if p.last == 0 {
		return nil
	}
	defer p.begin()()
	err := p.client.AwaitDelivery(ctx, p.last)
	p.waitFailed = err != nil
	return err
}

// watch shows progress on a terminal, until stop is called. If a request waits because the node is not ready,
// watch prints the reason, once for each request.
func (p *publisher) watch(cmd *cobra.Command, showProgress bool) (stop func()) {
	ctx, cancel := context.WithCancel(cmd.Context())
	var watcher sync.WaitGroup
	watcher.Go(func() {
		line := newProgress(cmd.ErrOrStderr())
		defer line.clear()
		tick := time.NewTicker(progressDelay)
		defer tick.Stop()
		var seen, told uint64
		for {
			select {
			case <-ctx.Done():
				return
			case <-tick.C:
			}
			waiting := p.waitingFor.Load()
			if waiting != 0 && waiting == seen && waiting != told {
				if why := p.diagnose(ctx); why != "" {
					line.clear()
					notef(cmd, "%s", why)
					told = waiting
				}
			}
			seen = waiting
			if count := p.accepted.Load(); showProgress && count > 0 && line.due() {
				line.show("%s accepted, %s", display.Count(count, "message"), display.Size(p.bytes.Load()))
			}
		}
	})
	return func() {
		cancel()
		watcher.Wait()
	}
}

// diagnose returns why the node cannot deliver. It returns "" if the node can deliver, or does not answer.
func (p *publisher) diagnose(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(ctx, diagnosisTimeout)
	defer cancel()
	if status, err := p.client.Status(ctx); err == nil && !status.Ready {
		return describeState(status)
	}
	return ""
}

// explain returns err as it is, unless ctx has ended. It then returns the context's cause instead, such as a
// timeout, together with any reason why the node cannot deliver.
func (p *publisher) explain(ctx context.Context, err error) error {
	if err == nil || ctx.Err() == nil {
		return err
	}
	if why := p.diagnose(context.WithoutCancel(ctx)); why != "" {
		return fmt.Errorf("%w (%s)", context.Cause(ctx), why)
	}
	return context.Cause(ctx)
}

// printLast prints the last accepted seq, if there is one.
func (p *publisher) printLast(out io.Writer) (int, error) {
	if p.last == 0 {
		return 0, nil
	}
	return fmt.Fprintln(out, p.last)
}

// withTally adds to an error how many messages were accepted, or may have been. If there are any, the exit
// status is exitPartial.
func (p *publisher) withTally(err error) error {
	// Checking with tail is not enough by itself, because tail shows only delivered messages, and an accepted
	// message may be delivered much later.
	check := "before sending again, wait until status shows none pending, and check with tail; publish --id makes a retry safe"
	if p.envelope.Key != "" {
		check = "it is safe to send again at this node, with the same --id"
	}
	accepted := p.accepted.Load()
	tally := fmt.Sprintf("%s accepted, up to seq %d", display.Count(accepted, "message"), p.last)
	switch {
	case err == nil:
		return nil
	case accepted == 0 && p.unknown == 0:
		return fmt.Errorf("nothing was sent: %w", err)
	case accepted == 0:
		tally = fmt.Sprintf("%s may have been accepted (%s)", display.Count(p.unknown, "message"), check)
	case p.unknown > 0:
		tally += fmt.Sprintf(", and perhaps the next %d (%s)", p.unknown, check)
	case p.waitFailed && errors.Is(err, node.ErrLeft):
		tally += ", but too late for the last to be delivered (status says which are lost)"
	case p.waitFailed:
		tally += ", but not yet seen delivered (do not send again)"
	}
	return &exitError{fmt.Errorf("%s: %w", tally, err), exitPartial}
}
