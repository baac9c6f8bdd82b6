package node

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/manager"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
)

var (
	// ErrLeft means that a change of members has removed this member. Its node still serves its history.
	ErrLeft = change.ErrLeft
	// ErrProposalLost means that the group has adopted another proposal for the next epoch, and not this one.
	ErrProposalLost = change.ErrLost
)

// Group returns the group file of the present epoch, which lists the members. At a member that has been
// removed, it returns the last epoch that the member was in.
func (n *Node) Group() *keys.Group { return n.manager.State().Group }

// Successor makes a proposal for the next epoch. Its members are the present ones, without those named in
// remove, and with those in add. If both lists are empty, the change only makes a fresh group key. The
// successor keeps the present epoch's order.
//
// The proposal has no effect until a quorum (n−f members) has called [Node.Approve] with it. Each newcomer
// needs the proposal too: write the result of [keys.Group.Marshal] to a file, and give that file to the
// newcomer's [WithJoin].
func (n *Node) Successor(add []keys.Member, remove ...string) (*keys.Group, error) {
	state := n.manager.State()
	return n.successor(state, state.Group.Order(), add, remove)
}

// SuccessorWithOrder is like [Node.Successor], but the proposed epoch has the given order. Use it to switch a
// running group from one order to the other.
func (n *Node) SuccessorWithOrder(order keys.Order, add []keys.Member, remove ...string) (*keys.Group, error) {
	return n.successor(n.manager.State(), order, add, remove)
}

func (n *Node) successor(state *manager.State, order keys.Order, add []keys.Member, remove []string) (*keys.Group, error) {
	if state.Role == change.Leaver {
		return nil, ErrLeft
	}
	members, err := changeMembers(state.Group.Members(), add, remove)
	if err != nil {
		return nil, err
	}
	// A newcomer can dial only the addresses in the proposal, and the present group file may have none. So
	// add the addresses that this node has learned.
	present := state.Group
	for number, m := range present.Members() {
		if known, err := present.WithAddrs(number, append(m.Addrs, n.network.AddrsOf(m.ID)...)); err == nil {
			present = known
		}
	}
	next, err := present.SuccessorWithOrder(members, order)
	if err != nil {
		return nil, err
	}
	if err := n.store.Membership().CheckNames(next); err != nil {
		return nil, err
	}
	return next, nil
}

func changeMembers(present, add []keys.Member, remove []string) ([]keys.Member, error) {
	members := slices.Clone(present)
	for _, name := range remove {
		named := func(m keys.Member) bool { return strings.EqualFold(m.Name, name) }
		if !slices.ContainsFunc(present, named) {
			return nil, fmt.Errorf("no member is named %.80q; the members are %s", name, display.List(namesOf(present)))
		}
		members = slices.DeleteFunc(members, named)
	}
	for _, m := range add {
		if i := slices.IndexFunc(present, func(p keys.Member) bool { return p.ID == m.ID }); i >= 0 {
			return nil, fmt.Errorf("peer %s is a member already, as %s; a new member needs an identity of its own, and one that has lost its data rejoins by itself",
				m.ID, present[i].Name)
		}
	}
	if len(members)+len(add) == 0 {
		return nil, errors.New("the change would leave the group with no members")
	}
	return append(members, add...), nil
}

func namesOf(members []keys.Member) []string {
	names := make([]string, len(members))
	for i, m := range members {
		names[i] = m.Name
	}
	slices.Sort(names)
	return names
}

// Approve makes this member support a proposal, in place of any that it supported before. The approval is on
// disk when Approve returns, and lasts for a day or until [Node.Withdraw]. Approving the epoch that has just
// begun does nothing, and is not an error.
//
// Approve refuses a group's first ordered epoch while a member is online whose release is too old for
// [keys.TotalOrder]. The error names that member.
func (n *Node) Approve(ctx context.Context, successor *keys.Group) error {
	if successor == nil {
		return errors.New("there is no successor to approve")
	}
	return n.manager.Approve(ctx, successor)
}

// Withdraw takes back this member's approval. That is possible only until the proposal's key ceremony has
// finished. The node then signs a confirmation of the proposal, which cannot be taken back, and Withdraw fails
// from then on.
func (n *Node) Withdraw(ctx context.Context) error { return n.manager.Withdraw(ctx) }

// CopyWithout tells a newcomer that is copying the history to stop waiting for the named members. Use it for
// members that are gone for good. [Status.CopyWaitingFor] names the members that the newcomer waits for. The
// effect lasts until the node is closed. If a named member does answer, the newcomer still copies from it. At
// a node that is not copying, CopyWithout does nothing.
//
// The newcomer still accepts a batch only if f+1 members give the same account of it, since one of those must
// be correct. So the copying ends for good at the first batch that too few members can supply, and more
// batches may be counted in [Status.Unproven].
func (n *Node) CopyWithout(ctx context.Context, names ...string) error {
	if len(names) == 0 {
		return errors.New("name the members to go on without; the status says whom the copying waits for")
	}
	if err := cmp.Or(ctx.Err(), n.Err()); err != nil {
		return err
	}
	return n.manager.CopyWithout(names)
}

// Proposal returns the proposal that has the given fingerprint. It waits until some member has approved that
// proposal, or until the proposal's epoch has begun.
func (n *Node) Proposal(ctx context.Context, fingerprint string) (*keys.Group, error) {
	want := digitsOf(fingerprint)
	if _, err := hex.DecodeString(want); err != nil || len(want) != len(digitsOf(keys.GroupID{}.Fingerprint())) {
		return nil, fmt.Errorf("%.80q is not a fingerprint, which has eight groups of four hexadecimal digits", fingerprint)
	}
	for {
		state := n.manager.State()
		var open []string
		for _, p := range state.Proposals {
			if digitsOf(p.Group.Fingerprint()) == want {
				return p.Group, nil
			}
			open = append(open, p.Group.Fingerprint())
		}
		switch {
		case state.Role == change.Leaver:
			return nil, ErrLeft
		case state.Group.Epoch() > 0 && digitsOf(state.Group.Fingerprint()) == want:
			return state.Group, nil
		}
		err := task.Await(ctx, n.ctx, state.Over)
		switch {
		case err == nil:
		case ctx.Err() == nil:
			return nil, err
		default:
			return nil, fmt.Errorf("%s: %w", display.NoProposal(fingerprint, open), err)
		}
	}
}

func digitsOf(fingerprint string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Pd, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, fingerprint)
}

// AwaitChange waits until the change that successor proposes is complete at this node. The node has then
// finished the old epoch, and has either started the proposed epoch or left the group. If the group adopted
// another proposal instead, the error is [ErrProposalLost].
func (n *Node) AwaitChange(ctx context.Context, successor *keys.Group) error {
	if successor == nil || successor.Epoch() == 0 || successor.FirstID() != n.Group().FirstID() {
		return errors.New("that is no successor of this group")
	}
	for {
		state, c := n.manager.State(), n.store.Membership()
		switch over := state.Group.Epoch() >= successor.Epoch() || state.Role == change.Leaver; {
		case over && c.Holds(successor), state.Dismissed && state.Winner == successor.ID():
			return nil
		case state.Dismissed && successor.Epoch() == state.Group.Epoch()+1:
			return fmt.Errorf("%w: epoch %d has the fingerprint %s", ErrProposalLost, successor.Epoch(), state.Winner.Fingerprint())
		case over && c.Latest() >= successor.Epoch():
			return fmt.Errorf("%w: epoch %d has the fingerprint %s", ErrProposalLost, successor.Epoch(), c.Epochs[successor.Epoch()].ID.Fingerprint())
		case over:
			return ErrLeft
		}
		if err := task.Await(ctx, n.ctx, state.Over); err != nil {
			return err
		}
	}
}
