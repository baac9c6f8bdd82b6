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

// Live is a special index to read from. It stands for the next message that will be delivered.
const Live uint64 = math.MaxUint64

// ErrPruned means that a message is no longer kept; see [WithRetain].
var ErrPruned = store.ErrPruned

// A Message is one delivered message.
type Message struct {
	// Index is the message's position in this node's order of delivery, from 1. It never changes. At other
	// members, concurrent messages may have other indexes, unless their epoch has a total order.
	Index uint64
	// Sender and Name identify the member that published it.
	Sender peer.ID
	Name   string
	// Seq is the message's position among its sender's messages, from 1. It is the same at every member.
	Seq uint64
	// Topic is empty unless the sender gave one; see [Envelope].
	Topic string
	// Time is what the sender's clock showed, in UTC, when the sender accepted the last message of the batch
	// in which this message was sent. Nobody checks it, and it says nothing about the order of messages. It is
	// either zero or between the years 1970 and 2255. It is zero for every message published under protocol
	// version 1.
	Time time.Time
	// Data is the payload. The reader may keep it or change it. It shares one allocation with the other
	// messages of its batch, so if you keep only a few messages out of many, copy their Data.
	Data []byte
}

// Messages yields the history, starting at the index from, and then each new message as it is delivered.
// Index 0 stands for the oldest message that is kept, and [Live] for the first message delivered after this
// call. A slow reader reads from disk, and holds nobody else back.
//
// A newcomer copies the history backwards from the newest message. At a newcomer, a read from an index that is
// not copied yet waits for that message, and a read from index 0 waits until the copying is over.
//
// The sequence has no gaps, and ends only with an error. That is the context's error, the node's [Node.Err],
// [ErrPruned] or [ErrLeft]. ErrLeft follows the last message at a member that has been removed from the
// group. It comes only once the other members no longer need this one ([Status.Released]), so it is then safe
// to close the node.
//
// The sequence also ends with an error if the process lacks file descriptors or memory for five seconds. The
// node keeps running, so read again from the next index.
func (n *Node) Messages(ctx context.Context, from uint64) iter.Seq2[Message, error] {
	return n.Read(ctx, Query{From: from, Follow: true})
}

// Read is like [Node.Messages] for the messages that q selects.
func (n *Node) Read(ctx context.Context, q Query) iter.Seq2[Message, error] {
	return readStore(n.store, n.Origin(), q, n.Err, func(r *reader) error { return n.runReader(ctx, r) })
}

// readStore is what Read is at both a member and a replica. stopped is their Err method. run reads the history, and
// waits for more of it if the query follows.
func readStore(s *store.Store, origin string, q Query, stopped func() error, run func(*reader) error) iter.Seq2[Message, error] {
	group := lastingID(s)
	invalid := q.ValidateAt(group, origin)
	if q.From == Live {
		q.From = s.Summary().Delivered + 1
	}
	q.After, q.Topics = maps.Clone(q.After), slices.Clone(q.Topics)
	return func(yield func(Message, error) bool) {
		r := newReader(q, yield)
		r.store, r.awaitsCopying, r.group, r.origin = s, true, group, origin
		err := cmp.Or(invalid, stopped())
		if err == nil {
			defer func() { r.follower.Close() }()
			err = run(r)
		}
		if errors.Is(err, store.ErrClosed) {
			err = stopped()
		}
		r.end(err)
	}
}

func (n *Node) runReader(ctx context.Context, r *reader) error {
	for last := n.Delivered(); ; {
		// Read the manager's state before the store's summary. If the state says that this member has left,
		// the summary then includes every message that the node will ever deliver.
		state := n.manager.State()
		summary, grown := n.store.Watch()
		if r.query.Follow {
			last = summary.Delivered
		}
		switch err := r.readUpTo(ctx, last); {
		case errors.Is(err, errUncopied):
		case err != nil || !r.query.Follow:
			return err
		// A program that embeds the node may close it as soon as a reader fails. So its readers get ErrLeft
		// only once this member is released, when no other member needs the node. A client of the HTTP API
		// cannot close the node, and so gets ErrLeft at once. Such a client's reader is recognized by the
		// lend.Loan in its context.
		case state.Released, state.Role == change.Leaver && lend.From(ctx) != nil:
			return fmt.Errorf("%w, so its history ends at index %d; go on at another member", ErrLeft, last)
		default:
			r.holdPlace()
		}
		if err := n.awaitProgress(ctx, state, grown); err != nil {
			return err
		}
	}
}

// awaitProgress waits until the history has grown, or until this member has left the group or been released.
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

// HasLeft reports whether a change of members has removed this member. Its node then delivers no more
// messages.
func (n *Node) HasLeft() bool { return n.manager.State().Role == change.Leaver }

// Delivered returns the index of the last message delivered, or 0.
func (n *Node) Delivered() uint64 { return n.store.Summary().Delivered }

// History yields the messages that are kept in the home of a stopped node or replica, starting at the index from. It
// changes nothing in the home, and needs neither a key share nor another member. So it also works on a home
// that must not run again, on a read-only home, and on a folder that [Rejoin] has set aside.
//
// Index 0 stands for the oldest message that is kept. To find out whether older ones have been pruned, read
// from index 1, which then gives [ErrPruned].
func History(ctx context.Context, dir string, from uint64) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		r := newReader(Query{From: from}, yield)
		r.end(r.readHome(ctx, dir))
	}
}

func (r *reader) readHome(ctx context.Context, dir string) error {
	options, err := optionsToRead(dir)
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
	r.store, err = openStore(dir, options)
	if errors.Is(err, store.ErrMissing) {
		return nil // the home has never run, so it has no history
	} else if err != nil {
		return err
	}
	defer r.store.Close()
	return r.readUpTo(ctx, r.store.Summary().Delivered)
}

func optionsToRead(dir string) (store.Options, error) {
	if home.IsReplica(dir) {
		return store.Options{Replica: true, ReadOnly: true}, nil
	}
	id, err := home.IdentityOfHistory(dir)
	if err != nil {
		return store.Options{}, err
	}
	group, err := home.ReadGroup(dir)
	return store.Options{Group: group, Member: id.ID(), ReadOnly: true}, err
}
