package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/manager"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
)

// This file reports whether the member's own messages were delivered or lost.

// ErrMessageLost means that this member had accepted a message, but left the group or lost its data before
// the message was delivered. The member has come back since, and the message will never be delivered.
var ErrMessageLost = errors.New("the message was lost")

// AwaitDelivery waits until this node has delivered its own message with the given seq. Whatever any member
// publishes from then on is delivered after that message, at every member.
//
// At a member that has been removed, the result is nil if the group delivered the message, even if this node
// was offline and does not have it in its history. Otherwise the error is [ErrLeft], and the message is lost.
//
// A member that comes back, by [Rejoin] or by being added again, continues from its last seq that the group
// delivered. So the seqs of its lost messages are given to new messages. Until a new message has taken such a
// seq, waiting for that seq gives [ErrMessageLost]. The node can give that error only if its former store was
// still in the home when it came back, since only that store shows which messages were lost.
func (n *Node) AwaitDelivery(ctx context.Context, seq uint64) error {
	if n.wasLost(seq) {
		return fmt.Errorf("%w: seq %d was accepted before this member came back to the group, and will never be delivered; publish it again", ErrMessageLost, seq)
	}
	for {
		state := n.manager.State()
		summary, grown := n.store.Watch()
		switch hasLeft := state.Role == change.Leaver; {
		case summary.Own >= seq, hasLeft && state.LastSeq() >= seq:
			return nil
		case hasLeft:
			return fmt.Errorf("%w, and the group will never deliver its messages from seq %d on", ErrLeft, state.LastSeq()+1)
		}
		select {
		case <-grown:
		case <-state.Over:
		case <-ctx.Done():
			return ctx.Err()
		case <-n.ctx.Done():
			return n.Err()
		}
	}
}

// wasLost reports whether seq can only refer to a message that was lost with a former store. It returns false
// while messages from PublishAsync wait for the disk, because one of those may be about to get that seq.
func (n *Node) wasLost(seq uint64) bool {
	if n.outbox.HasPendingAsync() || seq <= n.store.Summary().Published {
		return false
	}
	lost, _ := n.store.Lost() // if the store fails, the node stops and reports that
	return lost.Has(seq)
}

// addOwn completes what s says about this member's own messages. A removed member may have missed the end of
// its last epoch. If the group delivered some of the member's messages in that time, they do not count as
// pending, although this node never delivered them.
func (n *Node) addOwn(s *Status, state *manager.State) {
	if s.Left {
		s.Pending = s.Published - min(state.LastSeq(), s.Published)
	}
	// If the store fails, the node stops and reports that, so the error is ignored here.
	if lost, _ := n.store.Lost(); lost.Last > 0 && s.Epoch == s.SinceEpoch {
		s.Notes = append(s.Notes, fmt.Sprintf("this member had accepted %s before it came back, which will never be delivered; "+
			"seqs from %d on are given out again", describeOwn(lost), lost.First))
	}
}

func describeOwn(seqs store.Seqs) string {
	if seqs.First == seqs.Last {
		return fmt.Sprintf("the message with seq %d", seqs.First)
	}
	return fmt.Sprintf("the messages with seq %d to %d", seqs.First, seqs.Last)
}

// inheritKeys copies the idempotency keys of the home's former stores into a new store. It must run before the
// start marker (home.StartedFile) is written. If a crash interrupts the copying, the next start then finds no
// marker, and calls inheritKeys again.
func inheritKeys(dir string, s *store.Store) error {
	former, err := home.FormerStores(dir)
	if err != nil || len(former) == 0 {
		return err
	}
	return s.Inherit(former)
}
