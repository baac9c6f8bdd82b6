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
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
)

var (
	// ErrLeft means that a change of members has removed this one. Its node still serves
	// its history.
	ErrLeft = change.ErrLeft
	// ErrProposalLost means that the epoch has ended in another successor.
	ErrProposalLost = change.ErrLost
)

// Group returns the present epoch's members, or for one that has left, those of its last.
func (n *Node) Group() *keys.Group { return n.manager.State().Group }

// Successor makes a proposal for the next epoch: the present members, without those with
// the given names, and with those to add. With neither, the change only makes a fresh key.
// It has no effect until [Node.Approve] is called with it at n−f members. A newcomer needs
// its [keys.Group.Marshal] as the file for [WithJoin].
func (n *Node) Successor(add []keys.Member, remove ...string) (*keys.Group, error) {
	state := n.manager.State()
	if state.Role == change.Leaver {
		return nil, ErrLeft
	}
	members, err := changeMembers(state.Group.Members(), add, remove)
	if err != nil {
		return nil, err
	}
	// A newcomer can dial only where the file says, and the group's own may say nothing.
	present := state.Group
	for number, m := range present.Members() {
		if known, err := present.WithAddrs(number, append(m.Addrs, n.network.AddrsOf(m.ID)...)); err == nil {
			present = known
		}
	}
	next, err := present.Successor(members)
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

// Approve has this member back a successor, in place of any other, for a day or until
// [Node.Withdraw]. That is on disk when it returns. Approving the epoch that has just begun
// does nothing, and is no error.
func (n *Node) Approve(ctx context.Context, successor *keys.Group) error {
	if successor == nil {
		return errors.New("there is no successor to approve")
	}
	return n.manager.Approve(ctx, successor)
}

// Withdraw has this member back nothing. It fails once the member has confirmed what it
// backs, which it does as soon as that has its key.
func (n *Node) Withdraw(ctx context.Context) error { return n.manager.Withdraw(ctx) }

// CopyWithout is for a newcomer whose copying of history waits for members that are gone for
// good, which [Status.CopyWaitingFor] names. The copying waits for them no longer, until the
// node is closed. It still believes only what f+1 members list alike, so it ends for good at
// the first batch that too few can supply, and more of its order may be [Status.Unproven].
// A named member that does answer is still used. At a node that is not copying, it does nothing.
func (n *Node) CopyWithout(ctx context.Context, names ...string) error {
	if len(names) == 0 {
		return errors.New("name the members to go on without; the status says whom the copying waits for")
	}
	if err := cmp.Or(ctx.Err(), n.Err()); err != nil {
		return err
	}
	return n.manager.CopyWithout(names)
}

// Proposal waits until a member backs the successor with that fingerprint, or it has begun,
// and returns it.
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

// AwaitChange waits until this node has finished the epoch that successor is to follow, and
// has started the next one or left. If another successor won, the error is [ErrProposalLost].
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
