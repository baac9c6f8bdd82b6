// Package store keeps one member's state in one group on disk. For each [Epoch] it holds the protocol's
// records, our own log and statements, and our position in the other members' logs. The history of delivered
// batches, the publish queue and the idempotency keys continue across epochs.
//
// All of this is in a Pebble database, except for larger ciphertexts. Those are spooled: appended to segment
// files, where Pebble's compactions do not rewrite them.
//
// Any goroutine may read or write, and writes run one at a time. Pebble makes a write visible before it is
// synced, so reads of the log and of the history go only as far as the [Summary], which advances after the
// sync. The exception is a write marked [Write.Unsynced], whose deliveries are visible without a sync.
//
// A small file named witness lies beside the database. It holds the sync record, which detects a database
// that has lost its latest writes, and the redo record, which keeps unsynced writes through a kill of the
// process.
//
// Pebble reaches the disk through these layers, from the top down:
//
//   - failStopFS stops the store at its first failed write.
//   - paddedFS writes zeros ahead in the write-ahead log, which makes syncs cheaper.
//   - retryFS repeats operations that fail in a shortage, which is a passing lack of descriptors or memory.
//   - trackedFS notices files that someone else has deleted or replaced.
//
// Comments here use a few more terms. A kept epoch has ended but has not been deleted, because other members
// may still need it. A garbage batch is a committed ciphertext that holds no valid messages. A void batch is
// one that was still undelivered when its epoch ended. An author is a member as numbered across all epochs.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/testhook"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

var log = logging.Logger("bcrb/store")

var (
	// ErrPruned means that what was asked for is no longer kept.
	ErrPruned = errors.New("pruned")
	// ErrMissing means that Open found no store, and was not allowed to create one.
	ErrMissing = errors.New("no store")
	// ErrDamaged means that what is stored is not what was written.
	ErrDamaged = errors.New("the store is damaged")
	// ErrRetired means that Retire has been called on the store in an earlier run.
	ErrRetired = errors.New("the store is retired")
	// ErrInUse means that another store has the same files open.
	ErrInUse = errors.New("in use")
	// ErrDisplaced means that files of an open store were deleted, moved or replaced.
	ErrDisplaced = errors.New("the store's files were taken away while it was open")
	// ErrEnded is returned by writes to an epoch after Advance.
	ErrEnded = errors.New("the epoch has ended")
	// ErrClosed is returned by reads and writes after Close.
	ErrClosed = errors.New("the store is closed")
)

// Options say where a store is, and which group and member it belongs to.
type Options struct {
	Dir    string
	FS     vfs.FS      // nil for the real disk; only then is Dir locked and its files tracked
	Group  *keys.Group // the group file of any epoch
	Member peer.ID

	Create   bool // make the store if there is none
	ReadOnly bool
	Retain   int64 // bytes of history to keep; zero keeps all

	// Outcome is the membership history with which a newcomer's store begins. It is used only if a store is
	// created.
	Outcome *membership.History
	// Progress, if set, is called during a migration with the number of batches that are done.
	Progress func(done, total uint64)

	// Replica means that the store is a replica's, which needs no Group or Member. With Create it needs Start.
	Replica bool
	Start   *ReplicaStart

	Owner osfile.Owner    // the owner to give to new files
	Stop  <-chan struct{} // once closed, calls stop waiting for a shortage to end
}

// A Store is one member's data.
type Store struct {
	opts     Options
	disk     vfs.FS // opts.FS, with retries and file tracking
	locks    osfile.Locks
	tracker  *fileTracker // nil if read-only or not on the real disk
	retrier  retrier
	failStop *failStopFS
	db       *pebble.DB
	reader   pebble.Reader // db, or for a read-only store the redo record as an overlay on db
	witness  vfs.File      // the file with the sync record and the redo record; nil if read-only

	inserting sync.Mutex // held throughout InsertCopied; lock it before writing
	copies    segments

	spooling sync.Mutex // held throughout Spool; lock it before writing
	segments segments

	writing  sync.Mutex // the write lock: held from drafting a summary until it is revealed
	unsynced *redo      // guarded by writing; nil if the last write was synced

	idempotency idempotency
	followers   followers
	// newestOnly is the value that Summary.batches had when pruning last removed everything before the newest
	// message. While Summary.batches still has that value, no batch has been delivered since, so there is
	// nothing to prune.
	newestOnly atomic.Uint64

	// closeMu is read-locked while db is in use, because Pebble panics if it is used after Close.
	closeMu sync.RWMutex
	closed  bool

	mu           sync.Mutex
	summary      Summary
	epochs       map[uint64]*Epoch // the kept epochs, and the latest if we are a member of it
	historyGrown chan struct{}
	newest       []Batch // the latest deliveries, without garbage; elements are never overwritten
	volume       Volume
	// inUse counts, for each segment, the spooled ciphertexts that are not yet in its record, plus one while
	// the segment is open for appending. A segment whose count is above zero must not be deleted.
	inUse map[uint64]int
}

// Open opens or creates the store in opts.Dir. Before it changes anything, it checks that the store has a
// known format and belongs to this member. Unless opts.ReadOnly is set, it migrates a store of an older
// format.
func Open(opts Options) (*Store, error) {
	isReal := opts.FS == nil
	if isReal {
		opts.FS, opts.Dir = cmp.Or(testhook.Disk(opts.Dir), systemFS()), filepath.Clean(opts.Dir)
		if err := checkLinks(opts.Dir); err != nil {
			return nil, err
		}
	}
	version, err := checkLabel(opts)
	if err != nil {
		return nil, osfile.Explain(err)
	}
	if err := checkRetired(opts); err != nil {
		return nil, err
	}
	var first *membership.History
	if version == 0 && !opts.Replica {
		if first, err = firstMembership(opts); err != nil {
			return nil, err
		}
	}
	s := &Store{
		opts:         opts,
		retrier:      retrier{stop: opts.Stop, closing: make(chan struct{})},
		epochs:       map[uint64]*Epoch{},
		historyGrown: make(chan struct{}),
		inUse:        map[uint64]int{},
	}
	disk := opts.FS
	if isReal {
		if disk, err = s.lockAndTrack(); err != nil {
			_ = s.locks.Close()
			return nil, openError(opts, err)
		}
	} else if opts.ReadOnly {
		disk = noLockFS{disk} // a read-only store writes nothing, not even a lock file
	}
	s.disk = retryFS{disk, &s.retrier}
	s.failStop = newFailStopFS(paddedFS{s.disk}, s.diagnose)
	s.segments = segments{fs: s.disk, dir: disk.PathJoin(opts.Dir, segmentDir), limit: segmentSize(opts.Retain)}
	s.copies = s.segments
	if err := s.open(version, first); err != nil {
		_ = s.Close()
		return nil, openError(opts, err)
	}
	s.retrier.started.Store(true)
	if s.tracker != nil {
		go s.watch()
	}
	return s, nil
}

func openError(opts Options, err error) error {
	return fmt.Errorf("opening the store in %s: %w", opts.Dir, osfile.Explain(err))
}

// open opens the database and loads the store. If version is 0, it creates a new store. A member's new store
// begins with the membership history first.
func (s *Store) open(version int64, first *membership.History) error {
	fresh := version == 0
	if fresh {
		if err := s.disk.MkdirAll(s.segments.dir, 0o700); err != nil {
			return err
		}
	}
	var db *pebble.DB
	err := s.failStop.run(func() (err error) {
		db, err = pebble.Open(s.disk.PathJoin(s.opts.Dir, databaseDir), s.pebbleOptions(fresh))
		return err
	})
	if err != nil {
		return classify(err)
	}
	s.db, s.reader = db, db
	if s.opts.Replica {
		return s.openReplica(fresh)
	}
	if fresh {
		err = s.create(first)
	} else {
		err = s.load(version)
	}
	if err != nil {
		return err
	}
	if err := s.loadEpochs(); err != nil || s.opts.ReadOnly {
		return err
	}
	if err := s.loadIdempotency(); err != nil {
		return err
	}
	// A run that failed while it was spooling may have left a segment that no ciphertext record refers to.
	return s.sweep(s.summary.segment)
}

func (s *Store) pebbleOptions(fresh bool) *pebble.Options {
	o := &pebble.Options{
		FS:                  s.failStop,
		Cleaner:             logDeleter{},
		Logger:              pebbleLogger{s.failStop},
		FormatMajorVersion:  pebble.FormatWALSyncChunks,
		ErrorIfNotExists:    !fresh,
		ReadOnly:            s.opts.ReadOnly,
		CacheSize:           blockCacheSize,
		MemTableSize:        memTableSize(s.opts.Retain),
		MaxOpenFiles:        maxOpenTables,
		MaxManifestFileSize: int64(manifestSize(s.opts.Retain)),
		// Stop the store on a background error. Pebble would retry a failed flush for ever, while writes
		// stall.
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) { _ = s.failUnlessTransient(err) },
			// By default Pebble exits on corruption. Do nothing instead: the read that found the corruption
			// fails too, and knows better which messages are lost.
			DataCorruption: func(pebble.DataCorruptionInfo) {},
		},
		MemTableStopWritesThreshold: 4,
		FlushDelayDeleteRange:       reclaimDelay,
	}
	if testhook.NoDelayedFlush.Load() {
		o.FlushDelayDeleteRange = 0
	}
	if s.opts.Retain > 0 && s.opts.Retain < smallRetain {
		size := int64(tableSize(s.opts.Retain))
		o.LBaseMaxBytes = 4 * size
		for level := range o.TargetFileSizes {
			o.TargetFileSizes[level] = size
		}
	}
	// Ciphertexts, digests and shares do not compress.
	o.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	return o
}

// Failed is closed once a write has failed or damage has been found. The store
// then writes nothing more, and Err says why.
func (s *Store) Failed() <-chan struct{} { return s.failStop.failed }

// Err returns why the store has failed, or nil.
func (s *Store) Err() error { return s.failStop.cause() }

// Close waits for any write that is under way, and releases the store. A store that has failed cannot be shut
// down cleanly, so Close only cuts it off from its files.
func (s *Store) Close() error {
	s.closeMu.Lock()
	closed := s.closed
	s.closed = true
	s.closeMu.Unlock() // unlock early, so that readers get ErrClosed even if the disk hangs below
	if closed {
		return nil
	}
	defer s.locks.Close()
	defer s.failStop.release()
	close(s.retrier.closing)
	s.inserting.Lock()
	defer s.inserting.Unlock()
	s.spooling.Lock()
	defer s.spooling.Unlock()
	s.writing.Lock()
	defer s.writing.Unlock()
	for _, e := range s.epochs {
		e.cache.empty() // parked goroutines would keep this memory reachable
	}
	err := errors.Join(s.segments.close(), s.copies.close())
	if s.witness != nil {
		err = errors.Join(err, s.witness.Close())
	}
	if s.db != nil {
		err = errors.Join(err, s.failStop.run(s.db.Close))
	}
	return err
}

// DiskBytes returns about how much room the store takes.
func (s *Store) DiskBytes() int64 {
	total := int64(s.Summary().SegmentBytes)
	disk := s.opts.FS
	dir := disk.PathJoin(s.opts.Dir, databaseDir)
	names, _ := disk.List(dir) // this is only for reports, so files that cannot be read count as zero
	for _, name := range names {
		if info, err := disk.Stat(disk.PathJoin(dir, name)); err == nil {
			total += info.Size()
		}
	}
	return total
}
