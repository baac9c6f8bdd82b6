//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// Each sender has this many callers, which publish as fast as they are let.
const (
	callers     = 4
	callSize    = 64 // messages
	messageSize = 100

	villainName = "node4"
)

type result struct {
	rate     float64 // correct senders' messages delivered each second, at the slowest member
	keptUp   float64 // all that the slowest member delivered, over the fastest's
	resident int64   // the highest peak among the members, in bytes
	faults   uint64  // the most that one of them counted
}

func measure(ctx context.Context, binary string, t trial, duration time.Duration) (r result, err error) {
	dir, err := os.MkdirTemp("", "bcrb-flood-")
	if err != nil {
		return r, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	homes, err := home.Testnet(dir, 4, 0)
	if err != nil {
		return r, err
	}
	villain, err := adversary.Start(homes[3], t.behaviours...)
	if err != nil {
		return r, err
	}
	defer func() { err = errors.Join(err, villain.Close()) }()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var members []*rig.Member
	for _, dir := range homes[:3] {
		members = append(members, rig.Adopt(binary, dir, fail))
	}
	defer rig.Kill(members...)
	r, err = t.run(ctx, members, villain, duration)
	if ctx.Err() != nil {
		return r, context.Cause(ctx)
	}
	return r, err
}

func (t trial) run(ctx context.Context, members []*rig.Member, villain *adversary.Member, duration time.Duration) (r result, err error) {
	if err := start(ctx, members, villain); err != nil {
		return r, err
	}
	// This is what repair requests will ask for.
	if _, err := members[0].Publish(ctx, make([]byte, node.MaxMessageSize)); err != nil {
		return r, err
	}

	loading, stop := context.WithCancel(ctx)
	publishers := load(loading, members, villain, t.publishes)
	r, err = observe(ctx, members, duration)
	stop()
	if err == nil && len(t.behaviours) > 0 && villain.Score().Tried == 0 {
		err = errors.New("the attack never got under way")
	}
	err = errors.Join(err, publishers.Wait())
	stopping, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	return r, errors.Join(err, rig.Stop(stopping, members...))
}

// start tells each member where those before it listen, as the group file has no addresses.
func start(ctx context.Context, members []*rig.Member, villain *adversary.Member) error {
	peers := []string{"--peer", villain.Addr().String()}
	learnAddr := func(ctx context.Context, m *rig.Member) error {
		status, err := m.Status(ctx)
		if err != nil {
			return err
		}
		if len(status.Addrs) == 0 {
			return errors.New("it has no address")
		}
		peers = append(peers, "--peer", status.Addrs[0])
		return nil
	}
	for i, m := range members {
		m.Flags = slices.Clone(peers)
		if err := m.Launch(); err != nil {
			return err
		}
		if err := rig.Await(ctx, members[i:i+1], learnAddr); err != nil {
			return err
		}
	}
	return rig.AwaitLinks(ctx, members...)
}

// load publishes until ctx ends.
func load(ctx context.Context, members []*rig.Member, villain *adversary.Member, villainBatch [][]byte) *errgroup.Group {
	var publishers errgroup.Group
	keep := func(publish func() error) {
		publishers.Go(func() error {
			for {
				err := publish()
				if ctx.Err() != nil {
					return nil
				}
				if err != nil {
					return err
				}
			}
		})
	}
	message := make([]byte, messageSize)
	for _, m := range members {
		for range callers {
			batch := slices.Repeat([][]byte{message}, callSize)
			keep(func() error {
				_, err := m.PublishBatch(ctx, batch)
				return err
			})
		}
	}
	if villainBatch != nil {
		keep(func() error { return villain.Publish(ctx, villainBatch...) })
	}
	return &publishers
}

// observe lets the load run, and reads the members' counts while it still does.
func observe(ctx context.Context, members []*rig.Member, duration time.Duration) (r result, err error) {
	began := time.Now()
	if err := task.Sleep(ctx, duration); err != nil {
		return r, err
	}
	statuses, err := statusOfAll(ctx, members)
	if err != nil {
		return r, err
	}
	var fromCorrect, fromAll []uint64
	for _, status := range statuses {
		count := status.Delivered
		for _, sender := range status.Members {
			if sender.Name == villainName {
				count, r.faults = count-sender.Delivered, max(r.faults, sender.Faults)
			} else if sender.Faults > 0 {
				return r, fmt.Errorf("%s blames %s, who is correct: %s", status.Name, sender.Name, sender.LastFault)
			}
		}
		fromCorrect, fromAll = append(fromCorrect, count), append(fromAll, status.Delivered)
	}
	if slices.Max(fromCorrect) == 0 {
		return r, errors.New("no correct member's message was delivered")
	}
	r.rate = float64(slices.Min(fromCorrect)) / time.Since(began).Seconds()
	r.keptUp = float64(slices.Min(fromAll)) / float64(slices.Max(fromAll))
	r.resident, err = rig.PeakMemory(rig.PIDs(members...))
	return r, err
}

// statusOfAll asks all at once, so that their counts can be compared.
func statusOfAll(ctx context.Context, members []*rig.Member) ([]node.Status, error) {
	statuses := make([]node.Status, len(members))
	var asking errgroup.Group
	for i, m := range members {
		asking.Go(func() (err error) {
			statuses[i], err = m.Status(ctx)
			return err
		})
	}
	return statuses, asking.Wait()
}
