package manager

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
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// The stages of a proposal, in order.
const (
	Approval     = "approval"
	Ceremony     = "ceremony"
	Confirmation = "confirmation"
	Closing      = "closing"
)

// Stage returns the stage that a proposal has reached, and the members that it waits for. The argument
// unheard lists the members whose STOP has not arrived, and is used only in the stage Closing.
func (mgr *Manager) Stage(s *State, p change.Proposal, unheard []int) (stage string, waiting []bootstrap.AwaitedMember) {
	speaks := func(member int) bool { return !slices.Contains(s.Rejoiners, member) }
	switch {
	case p.ApprovalCert:
		return Closing, mgr.awaited(s.Group, func(member int) bool { return slices.Contains(unheard, member) && speaks(member) })
	case p.Certified && (len(p.Backers) >= s.Group.Threshold() || len(p.Confirmers) > 0):
		return Confirmation, mgr.awaited(s.Group, func(member int) bool { return !slices.Contains(p.Confirmers, member) && speaks(member) })
	case len(p.Approvers) < s.Group.Threshold():
		return Approval, mgr.awaited(s.Group, func(member int) bool { return !slices.Contains(p.Approvers, member) && speaks(member) })
	}
	return Ceremony, mgr.awaitedInCeremony(s, p.Group)
}

func (mgr *Manager) awaited(g *keys.Group, isAwaited func(member int) bool) (waiting []bootstrap.AwaitedMember) {
	for member, m := range g.Members() {
		if isAwaited(member) {
			waiting = append(waiting, bootstrap.AwaitedMember{Name: m.Name, Reason: mgr.trouble(m.ID)})
		}
	}
	slices.SortFunc(waiting, func(a, b bootstrap.AwaitedMember) int { return strings.Compare(a.Name, b.Name) })
	return waiting
}

func (mgr *Manager) trouble(id peer.ID) string {
	if id == mgr.self() {
		return ""
	}
	switch err := mgr.noticeService.Trouble(id); {
	case err == nil:
		return ""
	case errors.Is(err, notices.ErrOldRelease):
		return "it runs an older release, which cannot change members; upgrade it"
	}
	return "unreachable"
}

func (mgr *Manager) awaitedInCeremony(s *State, g *keys.Group) []bootstrap.AwaitedMember {
	self := mgr.cfg.Identity.Name()
	_, listed := g.Number(mgr.self())
	switch {
	case s.failed[g.ID()] != nil:
		return []bootstrap.AwaitedMember{{Name: self, Reason: "its ceremony failed: " + display.Escape(s.failed[g.ID()].Error()) + "; propose the change anew"}}
	case s.keyless && listed:
		return []bootstrap.AwaitedMember{{Name: self, Reason: "it must first deliver what it published under an older release"}}
	case s.ceremony.Fingerprint != g.Fingerprint():
		return mgr.awaited(g, func(member int) bool { return mgr.trouble(g.Member(member).ID) != "" })
	}
	waiting := slices.Clone(s.ceremony.Waiting)
	for _, m := range g.Members() {
		i := slices.IndexFunc(waiting, func(w bootstrap.AwaitedMember) bool { return w.Name == m.Name })
		if i >= 0 && errors.Is(mgr.noticeService.Trouble(m.ID), notices.ErrOldRelease) {
			waiting[i].Reason = mgr.trouble(m.ID)
		}
	}
	return waiting
}

// Notes returns, in whole sentences, what an operator may need to act on.
func (mgr *Manager) Notes(s *State) (notes []string) {
	for _, m := range s.Group.Members() {
		if mgr.noticeService.Stalled(m.ID) {
			notes = append(notes, "the stream on which "+m.Name+" and this node tell each other of changes of members stalled, and was reopened")
		}
	}
	if len(s.Rejoiners) > 0 {
		if note := renewalNote(s); note != "" {
			notes = append(notes, note)
		}
	}
	if s.Held != nil {
		notes = append(notes, s.Held.Error())
	}
	for _, p := range s.Spoiled {
		if p.Group.ID() != s.Group.Renewal().ID() {
			notes = append(notes, fmt.Sprintf("proposal %s can get no key, so its approvals are dropped: %v; propose the change anew, which takes "+
				"a new file for any newcomer, and if this keeps happening leave %s out", p.Group.Fingerprint(), p, p.Lost))
		}
	}
	if s.Store == nil {
		return notes
	}
	notes = slices.Concat(notes, mgr.copyingNotes(s), mgr.keepingNotes(s), mgr.provingNotes(s))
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

func (mgr *Manager) copyingNotes(s *State) (notes []string) {
	summary := s.Store.Summary()
	if !summary.Copying {
		var uncopied uint64
		for _, count := range s.Store.Uncopied() {
			uncopied += count
		}
		lacks := "this node lacks the first " + display.Count(uncopied, "message")
		switch {
		case summary.Abandoned:
			return []string{lacks + ", as it was released before it had copied them"}
		// Blame the other members only if this node still has room, and has pruned nothing itself. Otherwise the
		// messages are missing because of its own setting retain.
		case uncopied > 0 && summary.Oldest == uncopied+1 && s.Store.Room() > 0:
			return []string{lacks + ", as too few members could supply them"}
		}
		return nil
	}
	if _, problem := mgr.copying.Waiting(); problem != nil {
		notes = append(notes, fmt.Sprintf("the copying of history is held up, as %v; stop any removed member that is still running, "+
			"or leave out each member that you distrust with: bcrb-node copy --without NAME", problem))
	}
	if names := mgr.CopyWaitingFor(s); len(names) > 0 {
		notes = append(notes, fmt.Sprintf("the copying of history waits for %s, and holds back pruning; see that each runs and is not itself copying, "+
			"or else go on with: bcrb-node copy --without %s", display.List(names), strings.Join(names, " --without ")), mgr.costOfGoingOn(s))
	}
	return notes
}

// costOfGoingOn says whether enough members would be left to copy from, if the operator told the copying to go on
// without the members that it waits for. The operator needs this when two members are both copying, and each
// waits for the other. It may then be harmless to go on at one of the two, while going on at the other would lose
// history.
func (mgr *Manager) costOfGoingOn(s *State) string {
	summary := s.Store.Summary()
	members := s.Store.Membership().Members(summary.Since - 1)
	needed, doubtful := (len(members)-1)/3+1, mgr.copying.Doubtful()
	left := len(slices.DeleteFunc(members, func(p membership.Person) bool { return p.ID == mgr.self() || slices.Contains(doubtful, p.ID) }))
	if left >= needed {
		return fmt.Sprintf("going on leaves %s to copy from, and loses no message that %d of them keep", display.Count(uint64(left), "member"), needed)
	}
	return fmt.Sprintf("WARNING: going on leaves %s to copy from, and %d must agree, so this node would give up %s for good; "+
		"if a member that it waits for is itself copying, look at that member's status first",
		display.Count(uint64(left), "member"), needed, display.Count(summary.Oldest-1, "message"))
}

// keepingNotes says for which members ended epochs are still kept. A newcomer has no ended epoch to keep, and
// gets no notes.
func (mgr *Manager) keepingNotes(s *State) (notes []string) {
	if len(s.Awaited) == 0 || len(s.Store.Kept()) == 0 {
		return nil
	}
	c := s.Store.Membership()
	if s.Role == change.Leaver {
		return []string{"keep this node running until it is released, which waits for " + listPeers(c, s.Awaited) + " to start the next epoch and hold its history"}
	}
	const cost = "; meanwhile the history up to its end is not pruned, and no member that left it is released"
	if others := slices.DeleteFunc(slices.Clone(s.Awaited), func(id peer.ID) bool { return slices.Contains(s.Copiers, id) }); len(others) > 0 {
		notes = append(notes, "an ended epoch is kept until "+listPeers(c, others)+" can do without it"+cost)
	}
	if len(s.Copiers) > 0 {
		notes = append(notes, "an ended epoch is kept while the history is copied by "+listPeers(c, s.Copiers)+cost+"; if that lasts, the status there says why")
	}
	return notes
}

// listPeers returns the peers' names as a list in a sentence. If a former member's name has been given to
// another peer, it adds the former member's peer ID.
func listPeers(c *membership.History, ids []peer.ID) string {
	var names []string
	for _, id := range ids {
		author, _ := c.Author(id)
		name := c.Roster[author].Name
		passed := slices.ContainsFunc(c.Roster, func(p membership.Person) bool { return p.ID != id && strings.EqualFold(p.Name, name) })
		if passed && !c.Lists(c.Latest(), id) {
			name = fmt.Sprintf("the former %s (%s)", name, id)
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return display.List(names)
}

func renewalNote(s *State) string {
	var names []string
	for _, member := range s.Rejoiners {
		names = append(names, s.Group.Member(member).Name)
	}
	slices.Sort(names)
	switch rejoiners := display.List(names); {
	case len(names) > s.Group.Faults():
		return fmt.Sprintf("%s cannot rejoin: more than f = %d members ask at once, so too few are left to end the epoch; "+
			"if one of those homes was marked by mistake, stop its node and take that back with: bcrb-node rejoin --undo; "+
			"only if more than %[2]d have really lost their data must a new group be formed", rejoiners, s.Group.Faults())
	case errors.Is(s.RenewalBlocker, change.ErrOtherProposal):
		return fmt.Sprintf("this node does not take %s back by itself while %v; complete that proposal, which takes back every member that it lists, "+
			"or have those who back it run: bcrb-node approve --withdraw", rejoiners, s.RenewalBlocker)
	case s.RenewalBlocker != nil:
		return fmt.Sprintf("this node does not take %s back by itself, as %v; a plain change, with no members added or removed, will do it", rejoiners, s.RenewalBlocker)
	}
	return ""
}

// tellProgress reports what a newcomer or a rejoining member is waiting for, to the function that was given
// to Join.
func (mgr *Manager) tellProgress(s *State) {
	if mgr.lastProgress.Done {
		return
	}
	g := mgr.cfg.Group
	p := bootstrap.CeremonyProgress{Group: g.Name(), Fingerprint: g.Fingerprint(), Addrs: s.Network.Addrs(), Members: g.Size()}
	switch {
	case s.Store != nil:
		p.Fingerprint, p.Members = s.Group.Fingerprint(), s.Group.Size()
		p.Deals, p.Signatures, p.Done = p.Members, p.Members, true
	case len(s.Witnesses) > 0:
		p.Change = fmt.Sprintf("according to %s, this one has started epoch %d before; if it has lost its data, stop it, copy %s from a running member, and with that file %s",
			display.Count(uint64(len(s.Witnesses)), "member"), g.Epoch(), home.GroupFile, home.RejoinAdvice)
	case s.ceremony.Fingerprint != "" && !s.ceremony.Done && !mgr.lacksApproval(s):
		p = s.ceremony
	default:
		p.Change = mgr.describeWait(s)
	}
	if !reflect.DeepEqual(p, mgr.lastProgress) {
		mgr.lastProgress = p
		mgr.progress(p)
	}
}

// lacksApproval reports whether the proposal of the running ceremony has some backers, but fewer than n−f.
// With no backers it returns false, because probably no member has been reached, and the ceremony's own
// progress explains that best.
func (mgr *Manager) lacksApproval(s *State) bool {
	return slices.ContainsFunc(s.Proposals, func(p change.Proposal) bool {
		return p.Group.Fingerprint() == s.ceremony.Fingerprint && len(p.Backers) > 0 && len(p.Backers) < s.Group.Threshold()
	})
}

func (mgr *Manager) describeWait(s *State) string {
	var lines []string
	for _, p := range s.Proposals {
		spoiled := slices.ContainsFunc(s.Spoiled, func(other change.Spoiled) bool { return other.Group.ID() == p.Group.ID() })
		// Until some member's notice has arrived, a proposal's stage is unknown.
		if _, listed := p.Group.Number(mgr.self()); !listed || spoiled || len(s.Online) == 0 {
			continue
		}
		stage, waiting := mgr.Stage(s, p, nil)
		if p.ApprovalCert { // a newcomer gets no STOPs, but needs the outcome from f+1 members
			waiting = mgr.awaited(s.Group, func(member int) bool { return mgr.trouble(s.Group.Member(member).ID) != "" })
		}
		line := fmt.Sprintf("proposal %s is at the stage of %s", p.Group.Fingerprint(), stage)
		if len(waiting) > 0 {
			line += ", waiting for " + describeAwaited(waiting)
		}
		if needed := s.Group.Faults() + 1; p.ApprovalCert && len(s.Online) < needed {
			line += fmt.Sprintf("; it takes %d members of epoch %d to tell this one how that ended, so those that left must run until they are released", needed, s.Group.Epoch())
		}
		if p.Certified {
			line += "; this member has signed its key, and must stay until the epoch ends"
		}
		lines = append(lines, line)
	}
	switch unreached := mgr.awaited(s.Group, func(member int) bool { return mgr.trouble(s.Group.Member(member).ID) != "" }); {
	case len(lines) > 0:
	case len(unreached) > 0:
		lines = append(lines, "asking the members to take this one in, and waiting for "+describeAwaited(unreached))
	default:
		lines = append(lines, "asking the members to take this one in; if that lasts, their status says why")
	}
	return strings.Join(append(lines, mgr.Notes(s)...), "; ")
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
