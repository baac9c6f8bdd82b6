package node

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/batch"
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
// [Node.Err], or [ErrPruned]. A slow reader reads from disk and holds nobody back.
// If the process stays out of descriptors or memory for five seconds, the sequence
// ends with that error. The node runs on, so read again from the next index.
func (n *Node) Messages(ctx context.Context, from uint64) iter.Seq2[Message, error] {
	if from == Live {
		from = n.Delivered() + 1
	}
	return func(yield func(Message, error) bool) {
		r := reader{store: n.store, next: from, yield: yield}
		err := n.Err()
		for err == nil {
			summary, grown := n.store.Watch()
			if !summary.Copying || r.next >= summary.Oldest {
				err = r.readUpTo(ctx, summary.Delivered)
			}
			if err == nil {
				err = task.Await(ctx, n.ctx, grown)
			}
		}
		if errors.Is(err, store.ErrClosed) {
			err = n.Err()
		}
		r.end(err)
	}
}

// Delivered returns the index of the last message delivered, or 0.
func (n *Node) Delivered() uint64 { return n.store.Summary().Delivered }

// History yields the messages kept in the home of a stopped node, from an index on,
// and changes nothing there. It needs no share and no other member, so it also
// works on a home that may no longer run, or that it may not write to, and on
// the folder that [Rejoin] has set aside in one.
func History(ctx context.Context, dir string, from uint64) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		r := reader{next: from, yield: yield}
		r.end(r.readHome(ctx, dir))
	}
}

// errStopped unwinds a reader whose caller has left its loop.
var errStopped = errors.New("stopped")

type reader struct {
	store *store.Store
	next  uint64 // zero until the oldest message kept has been found
	yield func(Message, error) bool
}

func (r *reader) end(err error) {
	if err != nil && !errors.Is(err, errStopped) {
		r.yield(Message{}, err)
	}
}

func (r *reader) readHome(ctx context.Context, dir string) error {
	id, err := home.IdentityBehind(dir)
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

func (r *reader) readUpTo(ctx context.Context, last uint64) error {
	for {
		oldest, from := r.store.Summary().Oldest, r.next
		if from == 0 {
			from = oldest
		}
		if from > last {
			return nil
		}
		err := ErrPruned
		if from >= oldest {
			err = r.readPage(ctx, from)
		}
		if errors.Is(err, ErrPruned) {
			if r.next == 0 {
				continue // pruning overtook us before the first message
			}
			if r.store.Summary().Copying {
				return fmt.Errorf("message %d has not been copied yet, as if %w; the oldest here is %d", r.next, ErrPruned, oldest)
			}
			return fmt.Errorf("message %d has been %w; the oldest kept is %d", r.next, ErrPruned, r.store.Summary().Oldest)
		}
		if err != nil {
			return err
		}
	}
}

func (r *reader) readPage(ctx context.Context, from uint64) error {
	batches, err := outlastShortage(ctx, func() ([]store.Batch, error) { return r.store.Batches(from) })
	if err != nil {
		return err
	}
	cancelled, roster := ctx.Done(), r.store.Chronicle().Roster
	for _, b := range batches {
		plaintext, err := outlastShortage(ctx, func() ([]byte, error) { return r.store.Plaintext(b) })
		if err != nil {
			return err
		}
		sender := roster[b.Author]
		m := Message{Index: b.FirstIndex, Sender: sender.ID, Name: sender.Name, Seq: b.FirstSeq}
		for m.Data = range batch.Messages(plaintext) {
			select {
			case <-cancelled:
				return ctx.Err()
			default:
			}
			if m.Index >= from && !r.yield(m, nil) {
				return errStopped
			}
			m.Index++
			m.Seq++
		}
		r.next = m.Index
	}
	return nil
}

// readerPatience is bounded because the reader may itself hold what is lacking.
const readerPatience = 5 * time.Second

// outlastShortage repeats a read that failed for lack of descriptors or memory. The
// store pauses between attempts.
func outlastShortage[T any](ctx context.Context, read func() (T, error)) (T, error) {
	result, err := read()
	if !osfile.IsPassing(err) {
		return result, err
	}
	for end := time.Now().Add(readerPatience); osfile.IsPassing(err); result, err = read() {
		if ctx.Err() != nil {
			return result, ctx.Err()
		}
		if time.Now().After(end) {
			return result, withAdvice(err)
		}
	}
	return result, err
}
