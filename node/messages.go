package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/lend"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/manager"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
)

// Live, as the index to read from, stands for the next message to be delivered.
const Live uint64 = math.MaxUint64

// ErrPruned means that a message is no longer kept; see [WithRetain].
var ErrPruned = store.ErrPruned

// A Message is one delivered message.
type Message struct {
	// Index is its place, from 1, in this node's order of delivery. It never
	// changes, but concurrent messages may have other indexes at other members.
	Index uint64
	// Sender and Name identify the member that published it.
	Sender peer.ID
	Name   string
	// Seq is its place, from 1, among the sender's messages, and the same everywhere.
	Seq uint64
	// Topic is empty unless the sender gave one; see [Envelope].
	Topic string
	// Time is the sender's clock as it accepted the last message of the same batch, in UTC. It is only the
	// sender's word, and says nothing about order. It lies between 1970 and 2255, or is
	// zero, as it is for every message published under protocol version 1.
	Time time.Time
	// Data is the reader's to keep or change. It shares one allocation with the rest
	// of its batch, so copy it to keep a few messages out of many.
	Data []byte
}

// Messages yields the history from an index on, and then each message as it is
// delivered. Index 0 stands for the oldest message kept, and [Live] for the first
// one delivered after this call. A newcomer copies the history from the newest message
// back, so there an earlier index waits until it has been copied, and 0 until all has.
//
// The sequence has no gaps, and ends only with an error: the context's, the node's
// [Node.Err], [ErrPruned], or [ErrLeft] after the last message of a member that has left
// the group. That error waits for [Status.Released], so it is then safe to close the node.
// A slow reader reads from disk and holds nobody back.
// If the process stays out of descriptors or memory for five seconds, the sequence
// ends with that error. The node runs on, so read again from the next index.
func (n *Node) Messages(ctx context.Context, from uint64) iter.Seq2[Message, error] {
	return n.Read(ctx, Query{From: from, Follow: true})
}

// Read is like [Node.Messages] for the messages that q selects.
func (n *Node) Read(ctx context.Context, q Query) iter.Seq2[Message, error] {
	group, origin := n.lastingID(), n.Origin()
	invalid := q.ValidateAt(group, origin)
	if q.From == Live {
		q.From = n.Delivered() + 1
	}
	q.After, q.Topics = maps.Clone(q.After), slices.Clone(q.Topics)
	return func(yield func(Message, error) bool) {
		r := newReader(q, yield)
		r.store, r.awaitsCopying, r.group, r.origin = n.store, true, group, origin
		err := cmp.Or(invalid, n.Err())
		if err == nil {
			err = n.runReader(ctx, r)
		}
		if errors.Is(err, store.ErrClosed) {
			err = n.Err()
		}
		r.end(err)
	}
}

func (n *Node) runReader(ctx context.Context, r *reader) error {
	defer func() { r.follower.Close() }()
	for last := n.Delivered(); ; {
		state := n.manager.State() // before the summary, which for a leaver is then final
		summary, grown := n.store.Watch()
		if r.query.Follow {
			last = summary.Delivered
		}
		switch err := r.readUpTo(ctx, last); {
		case errors.Is(err, errUncopied):
		case err != nil || !r.query.Follow:
			return err
		// A program may close its node at any error, so it is told only when no member needs the
		// node any more. A reader with a loan serves another process, which is told at once.
		case state.Released, state.Role == change.Leaver && lend.From(ctx) != nil:
			return fmt.Errorf("%w, so its history ends at index %d; go on at another member", ErrLeft, last)
		case r.follower == nil:
			r.follower, r.begun = n.store.Follow(r.next), true
		}
		r.follower.Advance(r.next)
		if err := n.awaitProgress(ctx, state, grown); err != nil {
			return err
		}
	}
}

// awaitProgress waits until the history has grown, or this member has left the group or been released.
func (n *Node) awaitProgress(ctx context.Context, state *manager.State, grown <-chan struct{}) error {
	for before := state; state.Role == before.Role && state.Released == before.Released; state = n.manager.State() {
		select {
		case <-state.Over:
		case <-grown:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-n.ctx.Done():
			return n.Err()
		}
	}
	return nil
}

// HasLeft reports whether a change has removed this member, so that it delivers no more.
func (n *Node) HasLeft() bool { return n.manager.State().Role == change.Leaver }

// Delivered returns the index of the last message delivered, or 0.
func (n *Node) Delivered() uint64 { return n.store.Summary().Delivered }

// History yields the messages kept in the home of a stopped node, from an index on,
// and changes nothing there. It needs no share and no other member, so it also
// works on a home that may no longer run, or that it may not write to, and on
// the folder that [Rejoin] has set aside in one. Index 0 stands for the oldest message
// kept. To learn whether that is the first, read from 1, which otherwise gives [ErrPruned].
func History(ctx context.Context, dir string, from uint64) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		r := newReader(Query{From: from}, yield)
		r.end(r.readHome(ctx, dir))
	}
}

func (r *reader) readHome(ctx context.Context, dir string) error {
	id, err := home.IdentityOfHistory(dir)
	if err != nil {
		return err
	}
	group, err := home.ReadGroup(dir)
	if err != nil {
		return err
	}
	if dir, err = home.Absolute(dir); err != nil {
		return err
	}
	lock, err := home.LockToRead(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	r.store, err = openStore(dir, store.Options{Group: group, Member: id.ID(), ReadOnly: true})
	if errors.Is(err, store.ErrMissing) {
		return nil // it has never run
	} else if err != nil {
		return err
	}
	defer r.store.Close()
	return r.readUpTo(ctx, r.store.Summary().Delivered)
}
