//go:build linux

package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/lab/delay"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// farName leads to loopback through the hosts file. A member does not take it for loopback,
// so one that announces it keeps the address behind the proxy to itself.
const farName = "LOCALHOST"

// addressOf returns where the others are to dial a member.
func (t *trial) addressOf(m *rig.Member) multiaddr.Multiaddr {
	if t.proxy == nil {
		return loopback(m.Port)
	}
	return multiaddr.StringCast(fmt.Sprintf("/dns4/%s/tcp/%d", farName, m.Port))
}

// delayLinksTo has a member listen behind the proxy, if there is one.
func (t *trial) delayLinksTo(m *rig.Member) error {
	if t.proxy == nil {
		m.Flags = []string{"--listen", loopback(m.Port).String()}
		return nil
	}
	m.Flags = []string{"--listen", loopback(m.Spare).String(), "--announce", t.addressOf(m).String()}
	return t.proxy.Forward(rig.Addr(m.Port), rig.Addr(m.Spare))
}

// checkDelayed fails if any link goes around the proxy.
func (t *trial) checkDelayed(ctx context.Context) error {
	for _, m := range t.members {
		status, err := m.Status(ctx)
		if err != nil {
			return err
		}
		for _, link := range status.Members {
			dialled := slices.ContainsFunc(t.members, func(to *rig.Member) bool { return link.Addr == loopback(to.Port).String() })
			if !link.Self && !dialled && !strings.Contains(link.Addr, "/"+delay.Source.String()+"/") {
				return fmt.Errorf("%s reaches %s around the delaying proxy, at %q", m.Name, link.Name, link.Addr)
			}
		}
	}
	return nil
}
