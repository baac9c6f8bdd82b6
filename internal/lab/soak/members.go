//go:build unix

package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A member is one identity, with all that the soak runs around its node.
type member struct {
	*rig.Member
	number int // in the ledger
	id     peer.ID
	line   string // what init printed, for a newcomer
	proxy  *proxy
	// leaving is set once a change is to remove it.
	leaving atomic.Bool

	stopPublishing, stopTails func()
}

func processes(members []*member) (all []*rig.Member) {
	for _, m := range members {
		all = append(all, m.Member)
	}
	return all
}

func without(members []*member, gone ...*member) []*member {
	return slices.DeleteFunc(slices.Clone(members), func(m *member) bool { return slices.Contains(gone, m) })
}

func (m *member) await(ctx context.Context, check rig.Check) error {
	return rig.Await(ctx, []*rig.Member{m.Member}, check)
}

// switchOff kills the node first, so that it dies under load.
func (m *member) switchOff() {
	rig.Kill(m.Member)
	m.stopPublishing()
	m.stopTails()
}

// form starts the first members.
func (s *soak) form(ctx context.Context) error {
	founders, err := rig.New(ctx, s.binaries()[0], s.dir, s.nodes, s.fail)
	if err != nil {
		return err
	}
	for _, founder := range founders {
		m, err := s.enrol(founder)
		if err != nil {
			return err
		}
		s.members = append(s.members, m)
	}
	if err := rig.Start(ctx, founders...); err != nil {
		return err
	}
	for _, m := range s.members {
		s.startTails(m)
	}
	return nil
}

// recruit makes a newcomer's home. With no name, it takes that of the home.
func (s *soak) recruit(ctx context.Context, name string) (*member, error) {
	folder := fmt.Sprint("node", len(s.roster)+1)
	if name == "" {
		name = folder
	}
	process := rig.Adopt(s.binary, filepath.Join(s.dir, folder), s.fail)
	process.Name = name
	if err := process.FindPorts(); err != nil {
		return nil, err
	}
	line, err := rig.Output(process.Command(ctx, s.binary, "init", "--name", name, "--addr", fmt.Sprint("/ip4/127.0.0.1/tcp/", process.Port)))
	if err != nil {
		return nil, err
	}
	m, err := s.enrol(process)
	if err == nil {
		m.line = line
	}
	return m, err
}

func (s *soak) enrol(process *rig.Member) (*member, error) {
	identity, err := home.ReadIdentity(process.Home)
	if err != nil {
		return nil, err
	}
	m := &member{Member: process, number: s.ledger.Join(), id: identity.ID(), stopPublishing: func() {}, stopTails: func() {}}
	m.Flags = []string{"--listen", fmt.Sprint("/ip4/127.0.0.1/tcp/", m.Spare)}
	m.proxy, err = startProxy(s.lifetime, rig.Addr(m.Port), rig.Addr(m.Spare))
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.roster = append(s.roster, m)
	return m, nil
}

// numberOf returns -1 for a stranger.
func (s *soak) numberOf(id peer.ID) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.IndexFunc(s.roster, func(m *member) bool { return m.id == id })
}

// noteEpochs tells the ledger of a member's epochs, if the group has had any changes.
func (s *soak) noteEpochs(ctx context.Context, m *member) error {
	if s.epoch == 0 {
		return nil
	}
	listed, err := m.Epochs(ctx)
	if err != nil {
		return fmt.Errorf("epochs of %s: %w", m.Name, err)
	}
	epochs := make([]audit.Epoch, len(listed))
	for i, e := range listed {
		epochs[i].FirstIndex = e.FirstIndex
		for _, person := range e.Members {
			epochs[i].Members = append(epochs[i].Members, s.numberOf(person.ID))
		}
	}
	s.ledger.Epochs(m.number, epochs)
	return nil
}

// saveStatuses leaves beside each log what its node said last, for whoever looks into a failure.
func (s *soak) saveStatuses(ctx context.Context) {
	for _, m := range s.roster {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		if out, err := rig.Output(m.Command(ctx, s.binary, "status", "--json")); err == nil {
			_ = os.WriteFile(m.Home+".status", []byte(out), 0o644) // the failure itself matters more
		}
		cancel()
	}
}
