//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

const retryPause = 50 * time.Millisecond

type changeTally struct {
	epoch     uint64    // the one that the group is in, or is changing to
	made      int       // leaves out the changes that only set the stage for another
	renewed   bool      // the last change was a renewal, so members would wait before the next
	departing []*member // have left, and are not released yet
	hits      [stages]int
	unproven  uint64
}

// A change says who comes and goes.
type change struct {
	joining, leaving []*member
	absent           *member // is removed too, and is no longer among the running members
	rejoining        *member
	calm             bool    // no killer is at work
	casualty         *member // stays, but dies as the epoch closes; the next change must remove it
}

// changeMembers makes changes of every kind in turn, each round in a new order.
func (s *soak) changeMembers(ctx context.Context) error {
	began := time.Now()
	round := kinds
	for ; s.made < s.changes || s.killed < s.kills; s.made++ {
		if len(round) == 0 {
			round = s.newRound()
		}
		kind, since, before := round[0], time.Now(), s.killed
		round = round[1:]
		if err := kind.make(s, ctx); err != nil {
			return fmt.Errorf("change %d, to epoch %d (%s): %w", s.made+1, s.epoch, kind.name, err)
		}
		fmt.Printf("epoch %d, %d members: %s, with %d kills in %v\n",
			s.epoch, len(s.members), kind.name, s.killed-before, time.Since(since).Round(100*time.Millisecond))
	}
	fmt.Printf("%v: %d changes, %d kills (all at once %d times), %d unproven steps of copying\nblows by the victim's stage: %s\n",
		time.Since(began).Round(time.Second), s.made, s.killed, s.blackouts, s.unproven, describeHits(s.hits))
	return nil
}

// carryOut returns once the change is made, its leavers are released and the group works.
func (s *soak) carryOut(ctx context.Context, c change) error {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	s.epoch++
	for _, m := range append([]*member{c.absent}, c.leaving...) {
		if m != nil {
			m.leaving.Store(true)
		}
	}
	approvers := s.chooseApprovers(c)
	arrivals := c.joining
	if c.rejoining != nil {
		arrivals = []*member{c.rejoining}
	}
	var p proposal
	if len(approvers) > 0 {
		var err error
		if p, err = s.propose(ctx, approvers[0], c.flags()...); err != nil {
			return err
		}
	}
	for _, m := range c.joining {
		m.Flags = append(m.Flags, "--join", p.file)
	}
	for _, m := range arrivals {
		if err := m.Launch(); err != nil {
			return err
		}
	}

	// Whichever fails first ends the other, as it may be waiting for that.
	work, working := errgroup.WithContext(ctx)
	k := killer{soak: s, rng: rand.New(rand.NewPCG(s.seed, s.rng.Uint64())), present: s.members, arrivals: arrivals}
	if c.casualty != nil {
		work.Go(func() error { return k.fell(working, c.casualty, approvers[0]) })
	} else if !c.calm {
		work.Go(func() error { return k.run(working) })
	}
	work.Go(func() error { return s.gatherApprovals(working, p, approvers) })
	for _, m := range arrivals {
		work.Go(func() error { return s.welcome(working, m) })
	}
	if err := work.Wait(); err != nil {
		return err
	}
	s.members, s.renewed = append(without(s.members, c.leaving...), arrivals...), len(approvers) == 0
	s.departing = append(s.departing, c.leaving...)
	if c.casualty != nil {
		s.members = without(s.members, c.casualty)
		return rig.Await(ctx, processes(s.members), s.hasStarted)
	}
	return s.settle(ctx, arrivals)
}

func (c change) flags() (flags []string) {
	for _, m := range c.joining {
		flags = append(flags, "--add", m.line)
	}
	for _, m := range c.leaving {
		flags = append(flags, "--remove", m.Name)
	}
	if c.absent != nil {
		flags = append(flags, "--remove", c.absent.Name)
	}
	return flags
}

// chooseApprovers returns just n−f members. A renewal needs none.
func (s *soak) chooseApprovers(c change) []*member {
	if c.rejoining != nil && !s.renewed {
		return nil
	}
	n := len(s.members)
	if c.absent != nil || c.rejoining != nil {
		n++
	}
	return shuffled(s.rng, without(s.members, c.casualty))[:n-(n-1)/3]
}

type proposal struct{ fingerprint, file string }

func (s *soak) propose(ctx context.Context, m *member, flags ...string) (proposal, error) {
	file := filepath.Join(s.dir, fmt.Sprintf("proposal-%d.toml", time.Now().UnixNano()))
	out, err := rig.Output(m.Command(ctx, s.binary, "change", append(flags, "--out", file)...))
	return proposal{strings.TrimSpace(out), file}, err
}

// gatherApprovals leaves out the first approver, which has proposed. The last one waits.
func (s *soak) gatherApprovals(ctx context.Context, p proposal, approvers []*member) error {
	for i := 1; i < len(approvers); i++ {
		args := []string{p.fingerprint}
		if i == len(approvers)-1 {
			args = []string{p.file, "--wait"}
		}
		if err := s.approve(ctx, approvers[i], args...); err != nil {
			return err
		}
	}
	return nil
}

// approve is repeated only if its node was killed.
func (s *soak) approve(ctx context.Context, m *member, args ...string) error {
	for {
		_, err := rig.Output(m.Command(ctx, s.binary, "approve", args...))
		if !foundNodeDown(err) || task.Sleep(ctx, retryPause) != nil {
			return err
		}
	}
}

// welcome puts a newcomer under load as soon as it has started, while it may still be copying.
func (s *soak) welcome(ctx context.Context, m *member) error {
	err := m.await(ctx, func(ctx context.Context, _ *rig.Member) error {
		report, err := m.Report(ctx)
		switch {
		case err != nil:
			return err
		case report.Ceremony != nil:
			return report.Ceremony.Err()
		}
		s.ledger.LastSeq(m.number, report.Published)
		return nil
	})
	if err == nil {
		s.startPublishing(m)
		s.startTails(m)
	}
	return err
}

func (s *soak) settle(ctx context.Context, arrivals []*member) error {
	if err := rig.Await(ctx, processes(s.members), s.isSettled); err != nil {
		return err
	}
	for _, m := range s.departing {
		if err := s.seeOff(ctx, m); err != nil {
			return fmt.Errorf("%s, which has left: %w", m.Name, err)
		}
	}
	s.departing = nil
	for _, m := range arrivals {
		status, err := m.Status(ctx)
		if err != nil {
			return err
		}
		s.unproven += status.Unproven
	}
	return s.checkBlame(ctx)
}

func (s *soak) hasStarted(ctx context.Context, m *rig.Member) error {
	status, err := m.Status(ctx)
	if err == nil && (status.Epoch != s.epoch || !status.Ready) {
		return fmt.Errorf("it is not ready in epoch %d, but in %d with proposals %+v", s.epoch, status.Epoch, status.Proposals)
	}
	return err
}

func (s *soak) isSettled(ctx context.Context, m *rig.Member) error {
	if err := s.hasStarted(ctx, m); err != nil {
		return err
	}
	status, err := m.Status(ctx)
	switch {
	case err != nil:
		return err
	case !status.HistoryComplete:
		return fmt.Errorf("it has copied only back to index %d", status.Oldest)
	case status.Oldest > 1:
		s.fail(fmt.Errorf("%s has ended its copying at index %d, though nothing is pruned", m.Name, status.Oldest))
	case len(status.Notes) > 0:
		return fmt.Errorf("it says: %s", strings.Join(status.Notes, "; "))
	}
	return nil
}

var lapsedNote = regexp.MustCompile(`from seq (\d+) to \d+ were accepted too late`)

// seeOff waits until a leaver is released, records what it was told, and switches it off.
func (s *soak) seeOff(ctx context.Context, m *member) error {
	err := m.await(ctx, func(ctx context.Context, m *rig.Member) error {
		status, err := m.Status(ctx)
		if err == nil && !status.Released {
			return fmt.Errorf("it is not released: %q", status.Notes)
		}
		return err
	})
	if err != nil {
		return err
	}
	m.stopPublishing()
	if _, err := s.attempt(ctx, m, 1, 0); !errors.Is(err, node.ErrLeft) {
		return errors.Join(errors.New("it does not refuse to publish as a leaver"), err)
	}
	status, err := m.Status(ctx)
	if err != nil {
		return err
	}
	last := status.Published
	if note := lapsedNote.FindStringSubmatch(strings.Join(status.Notes, "\n")); note != nil {
		first, _ := strconv.ParseUint(note[1], 10, 64) // the ledger would find a zero wrong
		last = first - 1
	}
	if err := errors.Join(s.blameIn(status), s.awaitTail(ctx, m), s.noteEpochs(ctx, m)); err != nil {
		return err
	}
	s.ledger.LastSeq(m.number, last)
	s.retire(m)
	return nil
}

// retire switches a member off for good.
func (s *soak) retire(m *member) {
	m.switchOff()
	m.proxy.close()
	s.members = without(s.members, m)
	s.ledger.Leave(m.number)
}
