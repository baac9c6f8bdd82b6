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

// This file says what became of the member's own messages.

// ErrMessageLost means that a member had accepted a message, and lost it before it came back
// to the group.
var ErrMessageLost = errors.New("the message was lost")

// AwaitDelivery waits until this node has delivered its own message with that seq.
// Whatever any member publishes from then on is delivered after it, everywhere.
//
// At a member that has left, the result is nil if the group delivered the message, even if this
// node was away and cannot show it. Otherwise the error is [ErrLeft], and the message is lost.
//
// A member that comes back, by [Rejoin] or by being added again, goes on from its last seq
// that the group delivered. So the seqs of lost messages are given out again, and then stand
// for the new messages. Until then they give [ErrMessageLost], if the former store was there to tell.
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

// wasLost reports whether seq can only mean a message that a former store lost. While messages
// of PublishAsync wait for the disk, the caller may mean one of those.
func (n *Node) wasLost(seq uint64) bool {
	if n.outbox.HasCopies() || seq <= n.store.Summary().Published {
		return false
	}
	lost, _ := n.store.Lost() // a store that fails stops the node
	return lost.Has(seq)
}

// addOwn completes what s says of our messages. A leaver that missed the end of its last epoch
// has not delivered all that the group did, and those are not pending.
func (n *Node) addOwn(s *Status, state *manager.State) {
	if s.Left {
		s.Pending = s.Published - min(state.LastSeq(), s.Published)
	}
	if lost, _ := n.store.Lost(); lost.Last > 0 && s.Epoch == s.SinceEpoch { // a store that fails stops the node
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

// inheritKeys gives a new store the idempotency keys of the home's former ones. It comes before
// the home is marked as started, so that a crash leads here again.
func inheritKeys(dir string, s *store.Store) error {
	former, err := home.FormerStores(dir)
	if err != nil || len(former) == 0 {
		return err
	}
	return s.Inherit(former)
}
