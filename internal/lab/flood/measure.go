package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/node"
)

// Each sender has this many callers, which publish as fast as they are let.
const (
	callers     = 4
	callSize    = 64 // messages
	messageSize = 100

	villainName = "node4"
	startLimit  = time.Minute
)

type result struct {
	rate     float64 // correct senders' messages delivered each second, at the slowest member
	keptUp   float64 // all that the slowest member delivered, over the fastest's
	resident int64   // the highest peak among the members, in bytes
	faults   uint64  // the most that one of them counted
}

// A member is a correct node's process.
type member struct {
	*api.Client
	process *exec.Cmd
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
	members, err := startMembers(ctx, binary, homes[:3], villain.Addr().String())
	defer func() { err = errors.Join(err, stopMembers(members)) }()
	if err != nil {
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
	return r, errors.Join(err, publishers.Wait())
}

// startMembers returns those that it started, even with an error.
func startMembers(ctx context.Context, binary string, homes []string, villain string) (members []member, err error) {
	ctx, cancel := context.WithTimeout(ctx, startLimit)
	defer cancel()
	peers := []string{"--peer", villain}
	for _, dir := range homes {
		m := member{api.NewClient(dir), exec.Command(binary, append([]string{"run", "--home", dir}, peers...)...)}
		m.process.Stderr = new(strings.Builder)
		if err := m.process.Start(); err != nil {
			return members, err
		}
		members = append(members, m)
		status, err := m.await(ctx, func(s node.Status) bool { return len(s.Addrs) > 0 })
		if err != nil {
			return members, err
		}
		peers = append(peers, "--peer", status.Addrs[0])
	}
	for _, m := range members {
		if _, err := m.await(ctx, linkedToTheCorrect); err != nil {
			return members, err
		}
	}
	return members, nil
}

func linkedToTheCorrect(s node.Status) bool {
	return s.Ready && !slices.ContainsFunc(s.Members, func(m node.MemberStatus) bool { return !m.Online && m.Name != villainName })
}

func (m member) await(ctx context.Context, holds func(node.Status) bool) (node.Status, error) {
	for ctx.Err() == nil {
		if status, err := m.Status(ctx); err == nil && holds(status) {
			return status, nil
		}
		time.Sleep(20 * time.Millisecond)
	}
	return node.Status{}, fmt.Errorf("a member did not start: %w", ctx.Err())
}

func stopMembers(members []member) (err error) {
	for _, m := range members {
		_ = m.process.Process.Signal(os.Interrupt) // if it has ended already, Wait says how
	}
	for _, m := range members {
		if failure := m.process.Wait(); failure != nil {
			err = errors.Join(err, fmt.Errorf("%v: %w\n%s", m.process, failure, m.process.Stderr))
		}
	}
	return err
}

// load publishes until ctx ends.
func load(ctx context.Context, members []member, villain *adversary.Member, villainBatch [][]byte) *errgroup.Group {
	var publishers errgroup.Group
	keep := func(publish func() error) {
		publishers.Go(func() error {
			for {
				if err := publish(); ctx.Err() != nil {
					return nil
				} else if err != nil {
					return err
				}
			}
		})
	}
	message := make([]byte, messageSize)
	for _, m := range members {
		for range callers {
			var batch api.Batch
			for range callSize {
				batch.Add(message)
			}
			keep(func() error {
				_, err := m.PublishBatch(ctx, &batch)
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
func observe(ctx context.Context, members []member, duration time.Duration) (r result, err error) {
	began := time.Now()
	select {
	case <-time.After(duration):
	case <-ctx.Done():
		return r, ctx.Err()
	}
	statuses, err := statusOfAll(ctx, members)
	if err != nil {
		return r, err
	}
	var fromCorrect, fromAll []uint64
	for i, status := range statuses {
		count := status.Delivered
		for _, sender := range status.Members {
			if sender.Name == villainName {
				count, r.faults = count-sender.Delivered, max(r.faults, sender.Faults)
			} else if sender.Faults > 0 {
				return r, fmt.Errorf("%s blames %s, who is correct: %s", status.Name, sender.Name, sender.LastFault)
			}
		}
		fromCorrect, fromAll = append(fromCorrect, count), append(fromAll, status.Delivered)
		resident, err := peakResident(members[i].process.Process.Pid)
		if err != nil {
			return r, err
		}
		r.resident = max(r.resident, resident)
	}
	if slices.Max(fromCorrect) == 0 {
		return r, errors.New("no correct member's message was delivered")
	}
	r.rate = float64(slices.Min(fromCorrect)) / time.Since(began).Seconds()
	r.keptUp = float64(slices.Min(fromAll)) / float64(slices.Max(fromAll))
	return r, nil
}

// statusOfAll asks all at once, so that their counts can be compared.
func statusOfAll(ctx context.Context, members []member) ([]node.Status, error) {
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

func peakResident(pid int) (int64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, fmt.Errorf("measuring memory needs Linux: %w", err)
	}
	_, rest, _ := strings.Cut(string(text), "VmHWM:")
	var kibibytes int64
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return 0, fmt.Errorf("reading the peak memory of process %d: %w", pid, err)
	}
	return kibibytes << 10, nil
}
