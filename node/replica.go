package node

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/proof"
)

// ErrReplica means that a request needs a member of the group, and was made to a replica. It had no effect.
var ErrReplica = errors.New("this is a replica, which only reads; publish and change the members at a member's node")

// A Replica keeps a verified copy of a group's messages, and serves it as a [Node] would. It is no member: it has
// no keys and no vote, and the group need not know of it. All methods are safe for concurrent use.
//
// A replica stores a message only once f+1 members have vouched for it, and keeps their statement. So its own
// readers can verify the message too. The order between senders is only its source's word, unless the epoch
// has a total order.
type Replica struct {
	home    string
	retain  int64
	sources *sourceSet
	epochs  atomic.Pointer[knownEpochs]
	pages   *pageCache

	store      *store.Store // set before OpenReplica returns
	unregister func()       // unregisters the metrics; nil without WithMetrics

	ctx      context.Context
	halt     context.CancelCauseFunc
	done     chan struct{}
	closeErr error // set before done is closed
}

// OpenReplica starts the replica whose home is dir, and makes that home if there is none. The replica reads from
// one source at a time, and moves on from one that lies, lags or fails. Of the options, only [WithRetain] and
// [WithMetrics] apply.
//
// In a new home, OpenReplica waits until a source has shown a chain of epochs that has the trusted one. It fails
// at once if the answers of all sources fail verification. The copy begins at the oldest message that some source
// keeps. If that is not the group's first message, the start is only that source's word; see [Status.Uncopied].
//
// Later calls need no source to be online, and trust may be zero, because the replica remembers the last epoch
// that vouched for a message. It believes that epoch or the given one, whichever is later.
//
// The context limits only the call to OpenReplica. The replica runs until [Replica.Close].
func OpenReplica(ctx context.Context, dir string, trust proof.Trust, sources []Source, opts ...Option) (*Replica, error) {
	lock, err := LockReplicaHome(dir)
	if err != nil {
		return nil, err
	}
	return openReplica(ctx, lock.dir, trust, sources, opts, lock.Close)
}

// openReplica opens a replica in a home that is already locked. It calls unlock once the replica has stopped, or
// has failed to open.
func openReplica(ctx context.Context, dir string, trust proof.Trust, sources []Source, opts []Option, unlock func() error) (*Replica, error) {
	r := &Replica{home: dir, sources: newSourceSet(sources), pages: newPageCache(), done: make(chan struct{})}
	r.ctx, r.halt = context.WithCancelCause(context.Background())
	verifier, err := r.open(ctx, trust, sources, opts)
	if err != nil {
		r.halt(err)
		r.shutDown(unlock)
		return nil, withReplicaAdvice(err)
	}
	copied := make(chan struct{})
	go func() {
		defer close(copied)
		r.halt(withReplicaAdvice(r.copyPages(verifier)))
	}()
	go func() {
		select {
		case <-r.ctx.Done():
		case <-r.store.Failed():
			r.halt(withReplicaAdvice(r.store.Err()))
		}
		<-copied
		r.shutDown(unlock)
	}()
	return r, nil
}

// open returns the verifier for the pages that follow the stored ones.
func (r *Replica) open(ctx context.Context, trust proof.Trust, sources []Source, opts []Option) (*proof.Verifier, error) {
	if len(sources) == 0 || slices.Contains(sources, nil) {
		return nil, errors.New("a replica needs one or more sources, and none of them may be nil")
	}
	s, err := newSettings(opts)
	if err != nil {
		return nil, err
	}
	file, err := home.ReadConfig(r.home)
	if err != nil {
		return nil, err
	}
	if r.retain, err = s.retainLimit(file); err != nil {
		return nil, err
	}
	home.ProtectSecrets(r.home)
	options := store.Options{Dir: home.StoreDir(r.home), FS: s.fs, Replica: true, Retain: r.retain, Owner: home.OwnerOf(r.home), Stop: r.ctx.Done()}
	if r.store, err = store.Open(options); errors.Is(err, store.ErrMissing) {
		err = r.begin(ctx, trust, options)
	} else if err == nil {
		err = r.loadEpochs()
	}
	if err != nil {
		return nil, err
	}
	cursor, err := r.store.SeqsBefore(Live)
	if err != nil {
		return nil, err
	}
	if err := r.save(verifiedPage{trust: trust}); err != nil { // from now on, distrust the known epochs before that one
		return nil, err
	}
	known := r.epochs.Load()
	verifier, err := known.verifier(known.later(trust), cursor, nil)
	if err == nil {
		r.unregister, err = register(s.registry, newReplicaMetrics(known.latest().FirstID(), r.ID(), r.Status))
	}
	return verifier, err
}

func (r *Replica) shutDown(unlock func() error) {
	if r.unregister != nil {
		r.unregister()
	}
	if r.store != nil {
		r.closeErr = r.store.Close()
	}
	r.closeErr = errors.Join(r.closeErr, unlock())
	close(r.done)
}

// withReplicaAdvice is withAdvice for a replica, whose data can simply be copied again.
func withReplicaAdvice(err error) error {
	if errors.Is(err, store.ErrDamaged) || errors.Is(err, store.ErrDisplaced) {
		return fmt.Errorf("%w; check the disk, and if that stays, remove the replica's %s folder, so that it copies the history again", err, home.DataDir)
	}
	return withAdvice(err)
}

// Messages is like [Node.Messages].
func (r *Replica) Messages(ctx context.Context, from uint64) iter.Seq2[Message, error] {
	return r.Read(ctx, Query{From: from, Follow: true})
}

// Read is like [Node.Read]. It needs no source, so it works while the group is down.
func (r *Replica) Read(ctx context.Context, q Query) iter.Seq2[Message, error] {
	return readStore(r.store, r.Origin(), q, r.Err, func(reader *reader) error {
		for last := r.Delivered(); ; {
			summary, grown := r.store.Watch()
			if q.Follow {
				last = summary.Delivered
			}
			if err := reader.readUpTo(ctx, last); err != nil || !q.Follow {
				return err
			}
			reader.holdPlace()
			if err := task.Await(ctx, r.ctx, grown); err != nil {
				return err
			}
		}
	})
}

// Delivered returns the index of the last message that the replica has stored, or 0. Indexes count the messages
// before the replica's start too.
func (r *Replica) Delivered() uint64 { return r.store.Summary().Delivered }

// Origin is like [Node.Origin]. It is different at every replica, and changes if the replica's data is removed.
func (r *Replica) Origin() string { return lastingID(r.store) + "/" + r.ID().String() }

// ID returns a random ID that tells this copy from all others. It has the form of a peer ID, but no key.
func (r *Replica) ID() peer.ID { return r.store.ReplicaID() }

// Home returns the absolute path of the replica's folder.
func (r *Replica) Home() string { return r.home }

// Close stops the replica and unlocks its home. It is safe to repeat.
func (r *Replica) Close() error {
	r.halt(ErrClosed)
	<-r.done
	return r.closeErr
}

// Done returns a channel that is closed once the replica has stopped. It stops at Close, when its disk fails, and
// at [proof.ErrRival]. It does not stop for lack of a good source.
func (r *Replica) Done() <-chan struct{} { return r.done }

// Err is like [Node.Err].
func (r *Replica) Err() error { return context.Cause(r.ctx) }
