package keeper

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/notices"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
)

// The stages of a proposal, in order.
const (
	Approval     = "approval"
	Ceremony     = "ceremony"
	Confirmation = "confirmation"
	Closing      = "closing"
)

// Stage says how far a proposal has come, and whom it waits for. While the epoch closes,
// those are the given members, whose STOPs have not been heard.
func (k *Keeper) Stage(s *State, p change.Proposal, unheard []int) (stage string, waiting []bootstrap.AwaitedMember) {
	speaks := func(member int) bool { return !slices.Contains(s.Askers, member) }
	switch {
	case p.Mandate:
		return Closing, k.awaited(s.Group, func(member int) bool { return slices.Contains(unheard, member) && speaks(member) })
	case p.Certified && (len(p.Backers) >= s.Group.Threshold() || len(p.Confirmers) > 0):
		return Confirmation, k.awaited(s.Group, func(member int) bool { return !slices.Contains(p.Confirmers, member) && speaks(member) })
	case len(p.Backers) < s.Group.Threshold():
		return Approval, k.awaited(s.Group, func(member int) bool { return !slices.Contains(p.Backers, member) && speaks(member) })
	}
	return Ceremony, k.awaitedInCeremony(s, p.Group)
}

func (k *Keeper) awaited(g *keys.Group, isAwaited func(member int) bool) (waiting []bootstrap.AwaitedMember) {
	for member, m := range g.Members() {
		if isAwaited(member) {
			waiting = append(waiting, bootstrap.AwaitedMember{Name: m.Name, Reason: k.trouble(m.ID)})
		}
	}
	slices.SortFunc(waiting, func(a, b bootstrap.AwaitedMember) int { return strings.Compare(a.Name, b.Name) })
	return waiting
}

func (k *Keeper) trouble(id peer.ID) string {
	if id == k.self() {
		return ""
	}
	switch err := k.board.Trouble(id); {
	case err == nil:
		return ""
	case errors.Is(err, notices.ErrOldRelease):
		return "it runs an older release, which cannot change members; upgrade it"
	}
	return "unreachable"
}

func (k *Keeper) awaitedInCeremony(s *State, g *keys.Group) []bootstrap.AwaitedMember {
	self := k.cfg.Identity.Name()
	_, listed := g.Number(k.self())
	switch {
	case s.failed[g.ID()] != nil:
		return []bootstrap.AwaitedMember{{Name: self, Reason: "its ceremony failed: " + display.Escape(s.failed[g.ID()].Error()) + "; propose the change anew"}}
	case s.keyless && listed:
		return []bootstrap.AwaitedMember{{Name: self, Reason: "it must first deliver what it published under an older release"}}
	case s.ceremony.Fingerprint != g.Fingerprint():
		return k.awaited(g, func(member int) bool { return k.trouble(g.Member(member).ID) != "" })
	}
	waiting := slices.Clone(s.ceremony.Waiting)
	for _, m := range g.Members() {
		i := slices.IndexFunc(waiting, func(w bootstrap.AwaitedMember) bool { return w.Name == m.Name })
		if i >= 0 && errors.Is(k.board.Trouble(m.ID), notices.ErrOldRelease) {
			waiting[i].Reason = k.trouble(m.ID)
		}
	}
	return waiting
}

// Notes returns, in whole sentences, what an operator may need to act on.
func (k *Keeper) Notes(s *State) (notes []string) {
	for _, m := range s.Group.Members() {
		if k.board.Stalled(m.ID) {
			notes = append(notes, "the stream on which "+m.Name+" and this node tell each other of changes of members stalled, and was reopened")
		}
	}
	if len(s.Askers) > 0 {
		if note := renewalNote(s); note != "" {
			notes = append(notes, note)
		}
	}
	if s.Store == nil {
		return notes
	}
	c := s.Store.Chronicle()
	var awaited []string
	for _, id := range s.Awaited {
		author, _ := c.Author(id)
		awaited = append(awaited, c.Roster[author].Name)
	}
	slices.Sort(awaited)
	switch {
	case len(awaited) > 0 && s.Role == change.Leaver:
		notes = append(notes, "keep this node running until it is released, which waits for "+display.List(awaited)+" to start the next epoch and hold its history")
	case len(awaited) > 0:
		notes = append(notes, "an ended epoch is kept until "+display.List(awaited)+" can do without it; any member that has left it is released then")
	}
	if lost, published := s.LastSeq()+1, s.Store.Summary().Published; s.Role == change.Leaver && lost <= published {
		notes = append(notes, fmt.Sprintf("this member's messages from seq %d to %d were accepted too late, and will never be delivered", lost, published))
	}
	return notes
}

// LastSeq returns the seq of a leaver's last message that the group delivers.
func (s *State) LastSeq() uint64 {
	if s.Dismissed {
		return s.View.LastSeq
	}
	return s.Store.Summary().Own
}

func renewalNote(s *State) string {
	var names []string
	for _, member := range s.Askers {
		names = append(names, s.Group.Member(member).Name)
	}
	slices.Sort(names)
	switch askers := display.List(names); {
	case len(names) > s.Group.Faults():
		return fmt.Sprintf("%s cannot rejoin: more than f = %d members have lost their data, so too few are left to end the epoch, "+
			"and the only way on is a new group", askers, s.Group.Faults())
	case s.RenewalBar != nil:
		return fmt.Sprintf("this node does not take %s back by itself, as %v; a plain change, with no members added or removed, will do it", askers, s.RenewalBar)
	}
	return ""
}

// tellProgress speaks to the operator of a home that has not started an epoch yet.
func (k *Keeper) tellProgress(s *State) {
	if k.lastProgress.Done {
		return
	}
	g := k.cfg.Group
	p := bootstrap.CeremonyProgress{Group: g.Name(), Fingerprint: g.Fingerprint(), Addrs: s.Network.Addrs(), Members: g.Size()}
	switch {
	case s.Store != nil:
		p.Fingerprint, p.Members = s.Group.Fingerprint(), s.Group.Size()
		p.Deals, p.Signatures, p.Done = p.Members, p.Members, true
	case s.ceremony.Fingerprint != "" && !s.ceremony.Done && !k.lacksApproval(s):
		p = s.ceremony
	default:
		p.Change = k.describeWait(s)
	}
	if !reflect.DeepEqual(p, k.lastProgress) {
		k.lastProgress = p
		k.cfg.Progress(p)
	}
}

// lacksApproval is false while no member has been reached, which the ceremony explains best.
func (k *Keeper) lacksApproval(s *State) bool {
	return slices.ContainsFunc(s.Proposals, func(p change.Proposal) bool {
		return p.Group.Fingerprint() == s.ceremony.Fingerprint && len(p.Backers) > 0 && len(p.Backers) < s.Group.Threshold()
	})
}

func (k *Keeper) describeWait(s *State) string {
	var lines []string
	for _, p := range s.Proposals {
		if _, listed := p.Group.Number(k.self()); !listed {
			continue
		}
		stage, waiting := k.Stage(s, p, nil)
		line := fmt.Sprintf("proposal %s is at the stage of %s", p.Group.Fingerprint(), stage)
		if len(waiting) > 0 {
			line += ", waiting for " + describeAwaited(waiting)
		}
		if p.Certified {
			line += "; this member has signed its key, and must stay until the epoch ends"
		}
		lines = append(lines, line)
	}
	switch unreached := k.awaited(s.Group, func(member int) bool { return k.trouble(s.Group.Member(member).ID) != "" }); {
	case len(lines) > 0:
	case len(unreached) > 0:
		lines = append(lines, "asking the members to take this one in, and waiting for "+describeAwaited(unreached))
	default:
		lines = append(lines, "asking the members to take this one in; if that lasts, their status says why")
	}
	return strings.Join(append(lines, k.Notes(s)...), "; ")
}

func describeAwaited(waiting []bootstrap.AwaitedMember) string {
	names := make([]string, len(waiting))
	for i, m := range waiting {
		names[i] = m.Name
		if m.Reason != "" {
			names[i] += " (" + m.Reason + ")"
		}
	}
	return display.List(names)
}
