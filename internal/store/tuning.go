package store

import "time"

const (
	// inlineLimit is the largest ciphertext that is kept in Pebble. A larger one
	// costs a second sync, but is written once.
	inlineLimit = 32 << 10

	cacheSize          = 24 << 20 // of ciphertexts that are on disk already
	deliveredCacheSize = 1 << 20  // of those that were delivered before the last write
	plaintextCacheSize = 8 << 20  // of plaintexts that wait for their first reader
	cacheEntries       = 4096
	blockCacheSize     = 8 << 20
	maxOpenTables      = 128

	// paddingSize is how many zeros are written ahead at a time: always in the write-ahead log, and in
	// a segment while a sync has less than paddedSync bytes.
	paddingSize = 256 << 10
	paddedSync  = 32 << 10

	logTailSize     = 4096 // frames; up to twice as many are in memory
	logRecordFrames = 512

	// keptKeys is how many idempotency keys are remembered. It is a promise to users.
	keptKeys = 100_000

	historyPage = 64 // batches returned by one read

	// batchOverhead is what a batch's records count for against Options.Retain.
	batchOverhead = 256
	// Pruning spares the newest message, and those that a follower has yet to read, while
	// history is within followerBytes of Options.Retain. That is one sender's full window.
	followerBytes = 64 << 20
	// followerTimeout is how long a follower may take over one batch and still be spared.
	followerTimeout = 10 * time.Second
	// tidyLimit bounds the records that one Tidy removes, as it delays Commit.
	tidyLimit = 8192
	// migrationStep is how many batches one write of a migration covers.
	migrationStep = 8192
	// reclaimDelay is how long Pebble may sit on a range deletion.
	reclaimDelay = 5 * time.Second
	// Under smallRetain, Pebble's own sizes would keep much of the history in the one
	// level that it rewrites whole, and so need room for it twice.
	smallRetain = 512 << 20

	fileCheckInterval = time.Second
	coarsestFileTime  = 2 * time.Second // FAT's

	// In a shortage of descriptors or memory:
	shortagePause       = 20 * time.Millisecond  // between attempts
	shortageRead        = 100 * time.Millisecond // a read keeps trying, which also paces Pebble's own retries
	shortageGrace       = time.Second            // anything else keeps trying, at the least
	shortageWarnSeconds = 60                     // between warnings
)

// Room is returned a file at a time, so files are kept small next to retain.

func segmentSize(retain int64) uint64 { return fractionOf(retain, 16, 256<<10, 64<<20) }

func memTableSize(retain int64) uint64 { return fractionOf(retain, 32, 512<<10, 4<<20) }

func tableSize(retain int64) uint64 { return fractionOf(retain, 32, 512<<10, 16<<20) }

func manifestSize(retain int64) uint64 { return fractionOf(retain, 128, 32<<10, 1<<20) }

func fractionOf(retain int64, divisor, least, most uint64) uint64 {
	if retain == 0 {
		return most
	}
	return min(max(uint64(retain)/divisor, least), most)
}
