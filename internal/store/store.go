// Package store keeps one member's state in one group on disk. For each [Epoch] that is
// the protocol's records, its own log and statements, and its place in the others'.
// History and its ciphertexts run through all epochs.
//
// All of that is in Pebble, except that spooled ciphertexts go to append-only segment
// files, which spares them from being rewritten by compactions. Any goroutine may read
// or write, and writes take turns. Pebble shows a write before it is synced, so reads
// of the log and of history go only as far as the Summary, which moves after the sync.
//
// Between Pebble and the disk stand a fence, which stops the store at its first
// failure; a retryFS, which waits out shortages; and a trackedFS, which notices
// files that were taken away.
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
	// ErrMissing means that Open found no store, and was not to create one.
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

// Options say where a store is and whose.
type Options struct {
	Dir    string
	FS     vfs.FS      // nil for the real one, on which alone Dir is locked and watched
	Group  *keys.Group // of any epoch
	Member peer.ID

	Create   bool // make the store if there is none
	ReadOnly bool
	Retain   int64 // bytes of history to keep; zero keeps all

	// Outcome is where a newcomer's store begins, if one is made.
	Outcome *membership.History
	// Progress, if set, is told how many batches a migration has passed.
	Progress func(done, total uint64)

	Owner osfile.Owner    // of the files to be made
	Stop  <-chan struct{} // once closed, calls no longer wait for a shortage to pass
}

// A Store is one member's data.
type Store struct {
	opts     Options
	disk     vfs.FS // opts.FS, patient and in place
	locks    osfile.Locks
	tracker  *fileTracker // nil if read-only or not on the real disk
	retrier  retrier
	failStop *failStopFS
	db       *pebble.DB
	reader   pebble.Reader // db, unless a read-only store has a redo record to lay over it
	witness  vfs.File      // nil if read-only

	inserting sync.Mutex // held throughout Place, and taken before writing
	copies    segments

	spooling sync.Mutex // held throughout Spool, and taken before writing
	segments segments

	writing  sync.Mutex // held from a draft of the summary until it is revealed
	unsynced *redo      // nil if the last write was synced; writing guards it

	idempotency idempotency
	followers   followers
	// newestOnly is Summary.batches as of when pruning last came to the newest message.
	newestOnly atomic.Uint64

	// closeMu is held for reading while db is in use, for Pebble panics once closed.
	closeMu sync.RWMutex
	closed  bool

	mu           sync.Mutex
	summary      Summary
	epochs       map[uint64]*Epoch // the kept ones, and the latest if it lists us
	historyGrown chan struct{}
	newest       []Batch // the last that were delivered, but for garbage; never overwritten
	// inUse counts, by segment, the spooled ciphertexts that its record does not show yet,
	// and one more while it is open. It must not be swept meanwhile.
	inUse map[uint64]int
}

// Open checks that the store in opts.Dir is of a known format and belongs to this
// member, before it changes anything there. Unless read-only, it migrates an older one.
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
	if version == 0 {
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
		disk = noLockFS{disk} // a reader writes nothing, not even a lock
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

// open makes a new store if it is given a membership history to begin with.
func (s *Store) open(version int64, first *membership.History) error {
	fresh := first != nil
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
	// A run that failed as it spooled may have left a segment that holds nothing.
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
		// Pebble retries a failed flush for ever, while writes stall.
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) { _ = s.failUnlessTransient(err) },
			// The read that met it fails too, and knows what is lost. By default Pebble would exit.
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

// Close releases the store, after any write that is under way. A failed store
// cannot be shut down in good order; it is cut off from its files and abandoned.
func (s *Store) Close() error {
	s.closeMu.Lock()
	closed := s.closed
	s.closed = true
	s.closeMu.Unlock() // so that readers learn of it even if the disk hangs below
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
		e.cache.empty() // parked goroutines keep the store reachable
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
	names, _ := disk.List(dir) // a figure for reports: what cannot be seen counts as nothing
	for _, name := range names {
		if info, err := disk.Stat(disk.PathJoin(dir, name)); err == nil {
			total += info.Size()
		}
	}
	return total
}
