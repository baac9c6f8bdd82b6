// Package store keeps one member's state in one group on disk: the protocol's
// records, its own log, its place in the others' logs, ciphertexts and history.
//
// All of that is in Pebble, except that large ciphertexts go to append-only segment
// files, which spares them from being rewritten by compactions. One goroutine calls
// Commit and Tidy; any may read. Pebble shows a write before it is synced, so reads
// of the log and of history go only as far as the Summary, which moves after the sync.
//
// Between Pebble and the disk stand a fence, which stops the store at its first
// failure; a patientDisk, which waits out shortages; and a placedDisk, which notices
// files that were taken away.
package store

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/wire"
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
	// ErrClosed is returned by reads after Close.
	ErrClosed = errors.New("the store is closed")
)

// Options say where a store is and whose.
type Options struct {
	Dir    string
	FS     vfs.FS // nil for the real one, on which alone Dir is locked and watched
	Group  *keys.Group
	Member peer.ID

	Create   bool // make the store if there is none
	ReadOnly bool
	Retain   int64 // bytes of history to keep; zero keeps all

	Owner osfile.Owner    // of the files to be made
	Stop  <-chan struct{} // once closed, calls no longer wait for a shortage to pass
}

// A Store is one member's data.
type Store struct {
	opts     Options
	members  int
	disk     vfs.FS // opts.FS, patient and in place
	locks    osfile.Locks
	place    *place // nil if read-only or not on the real disk
	patience patience
	fence    *fence
	db       *pebble.DB
	witness  vfs.File // nil if read-only
	segments segments
	cache    cache

	// life is held for reading while db is in use, for Pebble panics once closed.
	life   sync.RWMutex
	closed bool

	mu           sync.Mutex
	summary      Summary
	logTail      []wire.Entry // the last frames, up to summary.LogEnd; never overwritten
	logGrown     chan struct{}
	historyGrown chan struct{}
}

// Open checks that the store in opts.Dir is of a known format and belongs to this
// member, before it changes anything there.
func Open(opts Options) (*Store, error) {
	isReal := opts.FS == nil
	if isReal {
		opts.FS, opts.Dir = systemDisk(), filepath.Clean(opts.Dir)
		if err := checkLinks(opts.Dir); err != nil {
			return nil, err
		}
	}
	fresh, err := checkLabel(opts)
	if err != nil {
		return nil, osfile.Explain(err)
	}
	if err := checkRetired(opts); err != nil {
		return nil, err
	}
	s := &Store{
		opts:         opts,
		members:      opts.Group.Size(),
		patience:     patience{stop: opts.Stop, closing: make(chan struct{})},
		logGrown:     make(chan struct{}),
		historyGrown: make(chan struct{}),
	}
	disk := opts.FS
	if isReal {
		if disk, err = s.claim(); err != nil {
			_ = s.locks.Close()
			return nil, openError(opts, err)
		}
	}
	s.disk = patientDisk{disk, &s.patience}
	s.fence = newFence(s.disk, s.diagnose)
	s.segments = segments{fs: s.disk, dir: disk.PathJoin(opts.Dir, segmentDir), limit: segmentSize(opts.Retain)}
	if err := s.open(fresh); err != nil {
		_ = s.Close()
		return nil, openError(opts, err)
	}
	s.patience.started.Store(true)
	if s.place != nil {
		go s.watch()
	}
	return s, nil
}

func openError(opts Options, err error) error {
	return fmt.Errorf("opening the store in %s: %w", opts.Dir, osfile.Explain(err))
}

func (s *Store) open(fresh bool) error {
	if fresh {
		if err := s.disk.MkdirAll(s.segments.dir, 0o700); err != nil {
			return err
		}
	}
	var db *pebble.DB
	err := s.fence.run(func() (err error) {
		db, err = pebble.Open(s.disk.PathJoin(s.opts.Dir, databaseDir), s.pebbleOptions(fresh))
		return err
	})
	if err != nil {
		return classify(err)
	}
	s.db = db
	s.summary = Summary{Oldest: 1, Senders: make([]Sender, s.members)}
	found, err := s.get(summaryKey(), s.summary.decode)
	switch {
	case err != nil:
		return err
	case !fresh && !found:
		return damaged("its summary is missing")
	case fresh && s.summary.writes > 0:
		return damaged(labelFile + " is missing")
	}
	if err := s.checkWitness(); err != nil || !fresh {
		return err
	}
	// The label comes last, so a store that has one is complete.
	if err := s.commit(s.db.NewBatch(), s.summary); err != nil {
		return err
	}
	return s.writeLabel()
}

func (s *Store) pebbleOptions(fresh bool) *pebble.Options {
	o := &pebble.Options{
		FS:                  s.fence,
		Logger:              pebbleLogger{s.fence},
		FormatMajorVersion:  pebble.FormatWALSyncChunks,
		ErrorIfNotExists:    !fresh,
		ReadOnly:            s.opts.ReadOnly,
		CacheSize:           blockCacheSize,
		MemTableSize:        memTableSize(s.opts.Retain),
		MaxOpenFiles:        maxOpenTables,
		MaxManifestFileSize: int64(manifestSize(s.opts.Retain)),
		// Pebble retries a failed flush for ever, while writes stall.
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) { _ = s.failUnlessPassing(err) },
			DataCorruption:  func(info pebble.DataCorruptionInfo) { s.fence.fail(damaged(info.Path + " fails its checksum")) },
		},
		MemTableStopWritesThreshold: 4,
	}
	if s.opts.Retain > 0 {
		o.FlushDelayDeleteRange = reclaimDelay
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
func (s *Store) Failed() <-chan struct{} { return s.fence.failed }

// Err returns why the store has failed, or nil.
func (s *Store) Err() error { return s.fence.cause() }

// Close releases the store, after Commit and Tidy have returned. A failed store
// cannot be shut down in good order; it is cut off from its files and abandoned.
func (s *Store) Close() error {
	s.life.Lock()
	closed := s.closed
	s.closed = true
	s.life.Unlock() // so that readers learn of it even if the disk hangs below
	if closed {
		return nil
	}
	defer s.locks.Close()
	defer s.fence.release()
	close(s.patience.closing)
	s.cache.empty() // parked goroutines keep the store reachable
	err := s.segments.close()
	if s.witness != nil {
		err = errors.Join(err, s.witness.Close())
	}
	if s.db != nil {
		err = errors.Join(err, s.fence.run(s.db.Close))
	}
	return err
}

// get decodes the record under key, if there is one. The reader's bytes are valid
// only during the call.
func (s *Store) get(key []byte, decode func(*codec.Reader)) (found bool, err error) {
	s.life.RLock()
	defer s.life.RUnlock()
	if s.closed {
		return false, ErrClosed
	}
	value, closer, err := s.db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, s.failUnlessPassing(err)
	}
	defer closer.Close()
	r := codec.NewReader(value)
	decode(r)
	if r.Finish() != nil {
		return false, s.fail(damaged(fmt.Sprintf("record %x is malformed", key)))
	}
	return true, nil
}

func (s *Store) getPatiently(key []byte, decode func(*codec.Reader)) error {
	return s.patience.persist(func() error {
		_, err := s.get(key, decode)
		return err
	})
}

// scan decodes the records of one kind in order, from a key on, until visit
// returns false. Both arguments of visit are valid only during the call.
func (s *Store) scan(from []byte, visit func(key []byte, value *codec.Reader) bool) error {
	s.life.RLock()
	defer s.life.RUnlock()
	if s.closed {
		return ErrClosed
	}
	it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: []byte{from[0] + 1}})
	if err != nil {
		return s.failUnlessPassing(err)
	}
	for more := it.First(); more; more = more && it.Next() {
		r := codec.NewReader(it.Value())
		more = visit(it.Key(), r)
		if r.Finish() != nil {
			err = damaged(fmt.Sprintf("record %x is malformed", it.Key()))
			break
		}
	}
	err = errors.Join(err, it.Close())
	if err != nil {
		return s.failUnlessPassing(err)
	}
	return nil
}

// Load returns a record of the protocol's, or nil.
func (s *Store) Load(key []byte) (value []byte, err error) {
	err = s.getPatiently(protocolKey(key), func(r *codec.Reader) { value = bytes.Clone(r.Rest()) })
	return value, err
}

// Cursor returns our place in a member's log.
func (s *Store) Cursor(member int) (cursor wire.Cursor, err error) {
	err = s.getPatiently(cursorKey(member), func(r *codec.Reader) { cursor = wire.ReadCursor(r) })
	return cursor, err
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
