package main

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/node"
)

// A bullying says what the last member floods the group with, if anything.
type bullying string

const (
	largeBully bullying = "large"
	tinyBully  bullying = "tiny"

	lightRate = 20 // messages a second
)

// messageSize is that of the one message in each of the bully's batches.
func (b bullying) messageSize() int {
	if b == largeBully {
		return node.MaxMessageSize
	}
	return 1
}

func (b bullying) title() string {
	if b == largeBully {
		return "4 MiB messages"
	}
	return "tiny batches"
}

// A bully is a member that votes correctly, and publishes with no pacer when told to.
type bully struct {
	*adversary.Member
	name      string
	delivered atomic.Uint64 // its messages at member 0
}

// bullied is what the others achieve during the flood.
type bullied struct{ Light, Full sample }

func (res result) keptPercent() float64 { return 100 * res.Bullied.Full.rate() / res.Full.rate() }

func (res result) lightOverIdle() float64 {
	return res.Bullied.Light.Median.Seconds() / res.Idle.Median.Seconds()
}

// besideBully runs the light and the full load during one flood.
func (r *run) besideBully(ctx context.Context, res *bullied) error {
	d := r.driver
	flooding, stop := context.WithCancel(ctx)
	defer stop()
	g, flooding := errgroup.WithContext(flooding)
	g.Go(func() error { return r.bully.Bully(flooding, r.Spec.Bully.messageSize()) })
	g.Go(func() error { return r.chargeBully(flooding) })
	g.Go(func() (err error) {
		if err := task.Sleep(flooding, min(r.Flood/2, time.Second)); err != nil { // for the queues to fill
			return err
		}
		light := pace{callers: d.callers[:1], rate: lightRate, length: r.Flood}
		if res.Light, err = r.samplePaced(flooding, "light", light); err != nil {
			return err
		}
		if res.Full, err = r.sample("bullied", func() error { return d.full(flooding, r.Flood) }); err != nil {
			return err
		}
		if d.allowance.Load() <= 0 {
			return errFloodedDisk
		}
		return errMeasured
	})
	if err := g.Wait(); !errors.Is(err, errMeasured) {
		return err
	}
	return nil
}

var (
	errMeasured    = errors.New("both loads are done") // ends the flood
	errFloodedDisk = errors.New("the disk budget was spent during the flood; raise --disk, or free some space")
)

// chargeBully takes what the bully stores out of the disk budget, and fails once that
// is spent: a flood that ended early would flatter the figures.
func (r *run) chargeBully(ctx context.Context) error {
	for charged := int64(0); ; {
		if err := task.Sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
		stored := int64(r.bully.Score().Tried) * int64(r.Spec.Bully.messageSize()) / int64(r.Spec.Size)
		if r.driver.allowance.Add(charged-stored) <= 0 {
			return errFloodedDisk
		}
		charged = stored
	}
}
