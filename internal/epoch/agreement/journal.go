package agreement

import (
	"encoding/binary"
	"errors"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/protocol"
)

const (
	// statementsPerMember times the size of the group is more statements than a correct member makes in one block.
	statementsPerMember = 330
	// usualBytesPerMember times the size of the group is more bytes than a correct member says in one block, unless
	// the block needs many rounds of the coin.
	usualBytesPerMember = 512
	// keptPages is how many pages we leave on disk for the next block to overwrite, which is cheaper than deleting them.
	keptPages = 32
)

// A journal keeps the statements of the open block on disk, under rule O6. They arrive in the logs, and a log is
// never read twice. So a statement must be stored in the same write as our position after it.
//
// Each turn adds one page, with the bundles that we have heard or said in that turn. The next block's pages
// overwrite those of this block.
type journal struct {
	speakers []speaker // by member
	pages    uint64    // how many of the stored pages belong to the open block
	stale    uint64    // how many pages are left from earlier blocks, if Flush has yet to delete some of them
	page     []byte    // the present turn's page, without own
	own      Bundle    // the last of our frames in the present turn; more statements may join it
	spoke    bool      // the present turn has statements of ours
	dirty    bool      // the record under blockKey has changed
}

// A speaker is how far a member's log has come in the agreement.
type speaker struct {
	block      uint64 // of its latest statement
	statements int    // how many it has made in that block
	bytes      int    // of those statements; not kept across a restart
}

const blockKey = "b"

func pageKey(page uint64) []byte { return binary.BigEndian.AppendUint64([]byte{'s'}, page) }

// Read takes a frame of statements from a peer's log, in place of the Read of the protocol.Machine.
//
// A statement of a later block pauses its log until we have opened that block. That hides nothing which we need,
// because a correct member has made all its statements in one block before it speaks in the next.
func (b *Blocks) Read(from int, f protocol.Frame) (protocol.Verdict, error) {
	// No block follows the last, so a pause after the last would never end.
	if blockOf(f.Statements) > b.block && !b.broadcast.Stopped() {
		return protocol.Verdict{Paused: true}, nil
	}
	verdict, err := b.broadcast.Read(from, f)
	verdict.Fault = b.take(from, f.Statements)
	return verdict, err
}

// take hears an encoded bundle if it is of the open block, and returns the fault that it proves, if any.
func (b *Blocks) take(from int, data string) protocol.Fault {
	bundle, err := DecodeBundle(data, len(b.speakers))
	speaker := &b.speakers[from]
	switch {
	case err != nil:
		return protocol.MalformedFrame
	case bundle.Block < speaker.block || bundle.Block > b.block:
		return protocol.OutOfTurn
	case bundle.Block > speaker.block:
		speaker.block, speaker.statements, speaker.bytes = bundle.Block, 0, 0
	}
	if speaker.statements+bundle.count() > statementsPerMember*len(b.speakers) {
		return protocol.SecondVote
	}
	speaker.statements, speaker.bytes = speaker.statements+bundle.count(), speaker.bytes+len(data)
	if b.dirty = true; bundle.Block == b.block {
		b.note(from, data)
		for s := range bundle.Statements() {
			b.hear(from, s)
		}
	}
	return ""
}

// Verbose reports whether a peer has said far more in the open block than is usual. All that it says there goes into
// our synced writes, so the caller should then read its statements slowly. It is no proof of a fault, because the coin
// may have needed many rounds.
func (b *Blocks) Verbose(member int) bool {
	return b.speakers[member].block == b.block && b.speakers[member].bytes > usualBytesPerMember*len(b.speakers)
}

func (j *journal) note(from int, bundle string) {
	j.page = append(binary.AppendUvarint(append(j.page, byte(from)), uint64(len(bundle))), bundle...)
}

// send puts our new statements in the log. They join our last frame of statements, if that is of the same block
// and has not been flushed. A statement may thus come earlier in the log than the votes that we cast before it.
// That is harmless, since the first statement of a block, at which a slower member pauses, keeps its place.
func (b *Blocks) send() {
	for said := b.said; len(said) > 0; {
		put := b.broadcast.Amend
		if b.own.Block == 0 {
			b.own.Block, put = b.block, b.broadcast.Say
		}
		for len(said) > 0 && b.own.Add(said[0]) {
			said = said[1:]
		}
		put(b.own.Encode())
		if b.spoke, b.dirty = true, true; len(said) > 0 {
			b.closeOwn()
		}
	}
	b.said = b.said[:0]
}

// closeOwn adds our last frame to the page, and lets no more statements join it.
func (b *Blocks) closeOwn() {
	if b.own.Block != 0 {
		b.note(b.self, b.own.Encode())
	}
	b.own = Bundle{entries: b.own.entries[:0]}
}

// forget drops the statements of the block that we have just left.
func (b *Blocks) forget() {
	b.closeOwn()
	b.stale, b.pages, b.page, b.dirty = max(b.stale, b.pages), 0, b.page[:0], true
}

// HasOutput reports whether the present turn has statements of ours, or the epoch's outcome. While it is false,
// the caller may delay Flush, as it may for the protocol.Machine.
func (b *Blocks) HasOutput() bool { return b.spoke || b.unsaved }

// Flush ends the present turn and returns it. Flush the protocol.Machine at the same time.
func (b *Blocks) Flush() Turn {
	turn := Turn{Records: b.flushOutcome(), Cheats: b.cheats}
	for ; b.stale > keptPages; b.stale-- {
		turn.Records = append(turn.Records, protocol.Record{Key: pageKey(b.stale - 1)})
	}
	if b.closeOwn(); len(b.page) > 0 {
		turn.Records = append(turn.Records, protocol.Record{Key: pageKey(b.pages), Value: b.page})
		b.pages, b.page = b.pages+1, nil
	}
	if b.dirty {
		turn.Records = append(turn.Records, protocol.Record{Key: []byte(blockKey), Value: b.encodeBlock()})
	}
	b.cheats, b.spoke, b.dirty = nil, false, false
	return turn
}

func (b *Blocks) encodeBlock() []byte {
	value := binary.AppendUvarint(make([]byte, 0, 16+6*len(b.speakers)), b.block)
	value = binary.AppendUvarint(codec.AppendBool(value, b.settled), b.pages)
	for _, speaker := range b.speakers {
		value = binary.AppendUvarint(binary.AppendUvarint(value, speaker.block), uint64(speaker.statements))
	}
	return value
}

var errDamagedBlock = errors.New("the stored record of the open block is damaged")

func (b *Blocks) restore(cfg Config) error {
	value, err := cfg.Load([]byte(blockKey))
	if err != nil || value == nil {
		return err
	}
	r := codec.NewReader(value)
	b.block, b.settled, b.pages = r.Uvarint(), r.Bool(), r.Uvarint()
	for member := range b.speakers {
		b.speakers[member] = speaker{block: r.Uvarint(), statements: r.Below(statementsPerMember*cfg.Members + 1)}
	}
	if r.Require(b.block > 0); r.Finish() != nil {
		return errDamagedBlock
	}
	for page := range b.pages {
		if value, err = cfg.Load(pageKey(page)); err != nil {
			return err
		}
		if !b.replay(value) {
			return errDamagedBlock
		}
	}
	return nil
}

// replay hears the statements of a stored page again, and reports whether the page is sound.
func (b *Blocks) replay(page []byte) bool {
	r := codec.NewReader(page)
	r.Require(r.More())
	for r.More() {
		from := r.Below(len(b.speakers))
		bundle, err := DecodeBundle(string(r.Bytes(r.Below(len(page)))), len(b.speakers))
		if err != nil || bundle.Block != b.block {
			return false
		}
		for s := range bundle.Statements() {
			b.hear(from, s)
		}
	}
	return r.Finish() == nil
}
