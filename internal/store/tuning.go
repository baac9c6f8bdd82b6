package store

import "time"

const (
	// inlineLimit is the size of the largest ciphertext that is kept in Pebble. A larger one goes to a
	// segment file, which costs a second sync, but is never rewritten by a compaction.
	inlineLimit = 32 << 10

	cacheSize          = 24 << 20 // bytes of cached ciphertexts that are already on disk
	deliveredCacheSize = 1 << 20  // bytes of cached ciphertexts that were delivered before the last write
	plaintextCacheSize = 8 << 20  // bytes of plaintexts that wait for their first reader
	cacheEntries       = 4096
	blockCacheSize     = 8 << 20
	maxOpenTables      = 128

	// paddingSize is how many zeros are written ahead of the end of a file at a time. The write-ahead log is
	// always padded. A segment is padded only if fewer than paddedSync bytes were appended since its last sync.
	paddingSize = 256 << 10
	paddedSync  = 32 << 10

	logTailSize     = 4096 // frames kept in memory, at least; at most twice as many
	logRecordFrames = 512

	// keptKeys is how many idempotency keys are remembered. Users are promised this number.
	keptKeys = 100_000

	// MaxStartSenders is the most senders in [ReplicaStart.Seqs], which are only a source's word.
	MaxStartSenders = 4096
	maxRosterText   = 1024 // bytes in a peer ID or a name

	historyPage = 64 // batches returned by one read

	// batchOverhead is how many bytes a batch's records count for against Options.Retain, in addition to its
	// ciphertext.
	batchOverhead = 256
	// Pruning spares the newest message, and the messages that a follower has not read yet, as long as the
	// history is at most followerBytes over Options.Retain. The value is the most that one sender can have
	// under way: a full window of the largest batches.
	followerBytes = 64 << 20
	// followerTimeout is how long a follower may stay at one position before pruning stops sparing its
	// messages.
	followerTimeout = 10 * time.Second
	// tidyLimit bounds the number of records that one Tidy removes, because Commit has to wait for Tidy.
	tidyLimit = 8192
	// migrationStep is how many batches one write of a migration covers.
	migrationStep = 8192
	// reclaimDelay is how long Pebble may wait before it flushes a range deletion, which lets it free the
	// space.
	reclaimDelay = 5 * time.Second
	// If retain is below smallRetain, the store gives Pebble smaller tables and levels. With its default
	// sizes, Pebble would keep much of the history in one level that it rewrites whole, and so would need
	// twice the space.
	smallRetain = 512 << 20

	fileCheckInterval = time.Second
	coarsestFileTime  = 2 * time.Second // the resolution of file times on FAT

	// These apply during a shortage of descriptors or memory.
	shortagePause       = 20 * time.Millisecond  // the pause between attempts
	shortageRead        = 100 * time.Millisecond // how long a read retries; also slows Pebble's own retries
	shortageGrace       = time.Second            // how long any other operation retries, at least
	shortageWarnSeconds = 60                     // the time between warnings
)

// Disk space is freed one file at a time, so these functions keep each kind of file small compared with
// retain.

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
