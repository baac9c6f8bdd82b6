package sim

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"time"

	engine "github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A disk models one epoch of a store. Peers can see only what has been written to it. Nothing is pruned.
type disk struct {
	owner   *node
	records map[string][]byte
	cursors map[int]wire.Cursor
	held    map[protocol.Slot]keys.Ciphertext
	cache   map[protocol.Slot]keys.Ciphertext // all ciphertexts held since the last start, written or not
	log     []protocol.Frame
	readied map[protocol.Slot]protocol.Digest
	own     []store.Queued // this member's batches, in the form in which they would return to the publish queue
	encoded [][]byte       // this member's statements
	said    []agreement.Statement
	queued  int // slots that are committed and not delivered

	undo    []func() // takes back the writes since the last sync, when run backwards
	unshown []*batch // batches that were delivered and then undone by a power cut; they must come again in order
}

func newDisk(owner *node) disk {
	return disk{
		owner: owner, records: map[string][]byte{}, cursors: map[int]wire.Cursor{},
		held: map[protocol.Slot]keys.Ciphertext{}, readied: map[protocol.Slot]protocol.Digest{},
	}
}

func (d *disk) Load(key []byte) ([]byte, error)              { return d.records[string(key)], nil }
func (d *disk) Cursor(member int) (wire.Cursor, error)       { return d.cursors[member], nil }
func (d *disk) Statements() ([][]byte, <-chan struct{})      { return d.encoded, nil }
func (d *disk) LogBounds() (uint64, uint64, <-chan struct{}) { return 0, uint64(len(d.log)), nil }
func (d *disk) Excess() int64                                { return 0 }
func (d *disk) Queue() ([]store.Queued, uint64, error)       { return d.owner.queue, d.owner.published, nil }
func (d *disk) HoldSpooled(s *store.Spooled) *store.Held     { return d.Hold(s.Slot, s.Ciphertext) }

func (d *disk) Hold(s protocol.Slot, c keys.Ciphertext) *store.Held {
	d.cache[s] = c
	return &store.Held{Slot: s, Ciphertext: c}
}

func (d *disk) Header(s protocol.Slot) (keys.Ciphertext, error) {
	if c, ok := d.cache[s]; ok {
		return c, nil
	}
	return d.held[s], nil
}

func (d *disk) Size(s protocol.Slot) (int, error) { return len(mustValue(d.Header(s)).Data), nil }

func (d *disk) Committed(s protocol.Slot) (keys.Ciphertext, error) {
	if d.holding(s) == nil {
		return keys.Ciphertext{}, fmt.Errorf("%d has committed %v without its ciphertext", d.owner.id, s)
	}
	return d.Header(s)
}

func (d *disk) OfferPlaintext(s protocol.Slot, plaintext []byte) bool {
	if b := d.holding(s); !bytes.Equal(plaintext, b.plaintext) {
		d.owner.w.checker.Fail(check.Integrity, "%d opened %v to another text", d.owner.id, b.Batch)
	}
	return false
}

// holding returns the batch that the replica last stored for a slot, or nil.
func (d *disk) holding(s protocol.Slot) *batch {
	return d.owner.w.batches[mustValue(d.Header(s)).Digest]
}

// A write is on its way to the disk. It is applied whole or not at all, and the core keeps running meanwhile.
type write struct {
	*engine.Write
	began  time.Time
	queued int
}

func (r *replica) beginWrite(changes *engine.Write) {
	w := r.w
	r.writing = &write{Write: changes, began: w.now}
	waiting := 0
	for sender := range r.in.size() {
		p := r.progress(sender)
		r.writing.queued += int(p.Committed - p.Delivered)
		waiting += int(p.Committed - r.core.Broadcast().Enqueued(sender))
	}
	// Check the member's memory use. Do so only at some writes, because counting is slow, and not while the
	// epoch is closing, because the closing adds records of its own.
	if r.isCorrect() && len(r.said) == 0 && !r.stopped && w.chance(0.1) {
		stats := r.core.Broadcast().Stats()
		w.countIf(stats.BlockedVotes > 0, countBlocked)
		w.checker.Holds(r.node.id, check.Usage{
			OpenSlots: stats.OpenSlots, PendingAcks: stats.PendingAcks, Cached: stats.Cached,
			Writing: len(changes.Records), Stored: r.broadcastRecords(), Queued: r.queued, Waiting: waiting,
		})
	}
}

// broadcastRecords counts the records on disk, other than those of the open block.
func (d *disk) broadcastRecords() (count int) {
	for key := range d.records {
		if key[0] != 'b' && key[0] != 's' {
			count++
		}
	}
	return count
}

// endWrite applies the write to the disk. Only then do its frames and deliveries become visible.
func (r *replica) endWrite() {
	wr := r.writing
	if r.writing = nil; !wr.HasChanges() {
		return
	}
	r.w.activity++
	if wr.Unsynced {
		r.undo = append(r.undo, r.undoOf(wr))
	} else {
		r.undo = nil
	}
	for _, record := range wr.Records {
		if record.Value == nil {
			delete(r.records, string(record.Key))
		} else {
			r.records[string(record.Key)] = record.Value
		}
	}
	for _, held := range wr.Held {
		r.held[held.Slot] = held.Ciphertext
	}
	maps.Copy(r.cursors, wr.Cursors)
	r.queued = wr.queued
	for _, entry := range wr.Queued {
		r.w.count(countQueued)
		r.node.queue = append(r.node.queue, entry)
		r.accept(entry)
	}
	for _, sealed := range wr.Sealed {
		r.storeSealed(sealed)
	}
	for _, d := range wr.Deliveries {
		r.show(d.Slot, r.w.batches[r.held[d.Slot].Digest], d.Messages)
	}
	for _, f := range wr.Frames {
		r.send(f)
	}
	for _, data := range wr.Statements {
		r.state(data)
	}
}

// undoOf returns what takes back an unsynced write that is about to land.
func (r *replica) undoOf(wr *write) func() {
	records, cursors, queued := map[string][]byte{}, maps.Clone(r.cursors), r.queued
	for _, record := range wr.Records {
		records[string(record.Key)] = r.records[string(record.Key)]
	}
	return func() {
		maps.Copy(r.records, records)
		maps.DeleteFunc(r.records, func(_ string, value []byte) bool { return value == nil })
		r.cursors, r.queued = cursors, queued
		if r.isCorrect() {
			end := len(r.shown) - len(r.unshown)
			r.unshown = r.shown[end-len(wr.Deliveries):]
			r.w.count(countUndone)
		}
	}
}

// losePower takes back some of the latest unsynced writes.
func (r *replica) losePower() {
	for _, undo := range slices.Backward(r.undo) {
		if r.w.chance(0.2) {
			break
		}
		undo()
	}
	r.undo = nil
}

func (r *replica) storeSealed(sealed store.Sealed) {
	b := r.w.batches[r.held[protocol.Slot{Sender: r.self, Number: sealed.Slot}].Digest]
	entry := store.Queued{Seqs: sealed.Seqs, Plaintext: mustValue(r.in.version().Convert(b.plaintext, store.QueueVersion))}
	r.own = append(r.own, entry)
	r.node.queue = slices.DeleteFunc(r.node.queue, func(q store.Queued) bool { return slices.Contains(sealed.Dequeued, q.First) })
	if len(sealed.Dequeued) == 0 {
		r.accept(entry)
	}
}

// accept records that the node has told its user the seqs of a text.
func (r *replica) accept(entry store.Queued) {
	r.node.published = max(r.node.published, entry.Last)
	if r.isCorrect() {
		r.w.checker.Accepted(r.w.textOf(entry.Plaintext), entry.First)
	}
}

// show delivers the messages of a batch to the user. A garbage batch has none.
func (r *replica) show(s protocol.Slot, b *batch, messages int) {
	w := r.w
	if !r.isCorrect() {
		return
	}
	if len(r.unshown) > 0 {
		if r.unshown[0] != b {
			w.checker.Fail(check.Durability, "%d shows %v at the index where it showed %v", r.node.id, b, r.unshown[0])
		}
		r.unshown = r.unshown[1:]
		return
	}
	if w.trace != nil {
		w.detail(b, "%d delivers %v", r.node.id, b)
	}
	w.count(countDelivered)
	w.countIf(messages == 0, countGarbage)
	w.checker.Delivered(r.node.id, r.in.people[s.Sender], s.Number, b.Batch, messages)
	r.shown = append(r.shown, b)
	r.node.record(b)
}

// send appends a frame to the replica's log, where everyone can see it.
func (r *replica) send(f protocol.Frame) {
	w, b := r.w, r.batchOf(f)
	if r.log = append(r.log, f); f.Kind == protocol.Statements {
		r.observe(f.Statements)
		return
	}
	if w.trace != nil {
		w.detail(b, "%d sends %v %v", r.node.id, f.Kind, b)
	}
	switch f.Kind {
	case protocol.Init:
		r.in.offer(b)
	case protocol.Ready:
		r.readied[f.Slot] = f.Digest
	case protocol.Reveal:
		w.count(countReveals)
	}
	readable := false
	switch {
	case !r.isCorrect():
	case w.rules != bcrb:
		readable = f.Kind == protocol.Init
	case f.Kind == protocol.Init || f.Kind == protocol.Echo:
		w.checker.SentOrEchoed(r.node.id, b.Batch)
	case f.Kind >= protocol.Ack:
		w.checker.Committed(r.node.id, b.Batch)
		readable = f.Share != protocol.Share{} && w.checker.Shared(r.node.id, b.Batch)
	}
	if readable {
		w.coalition.readable = append(w.coalition.readable, b)
	}
}

// batchOf returns the batch that a frame refers to, as far as this replica knows, or nil.
func (r *replica) batchOf(f protocol.Frame) *batch {
	if f.Kind < protocol.Ack {
		return r.w.batches[f.Digest]
	}
	return r.holding(f.Slot)
}

func (r *replica) state(data []byte) {
	w, statement := r.w, mustValue(agreement.Decode(data, r.in.size()))
	r.encoded, r.said = append(r.encoded, data), append(r.said, statement)
	if w.trace != nil {
		w.detail(nil, "%d says %v in %v about %d: round %d, %v, %v", r.node.id, statement.Word, r.in,
			r.in.people[statement.Subject], statement.Round, statement.Values, statement.Report.Committed)
	}
	if statement.Word == agreement.Stop {
		r.announce(statement.Report)
	}
}

// announce records that the replica has named a successor, in a STOP or a PROPOSE.
func (r *replica) announce(report agreement.Report) {
	w, successor := r.w, r.w.epochs[report.Successor]
	w.note("%d stops for %v at %v", r.node.id, successor, report.Committed)
	w.checker.Stopped(r.node.id, successor.Epoch)
	w.countIf(r.in.stoppedFor != nil && r.in.stoppedFor != successor, countRivalStops)
	w.countIf(r.in.stoppedFor != nil && r.in.stoppedFor != successor && r.in.Ordered, countRivalProposals)
	if r.in.stoppedFor == nil && w.racing && !w.faults.healed {
		w.race(r)
	}
	r.in.stoppedFor = successor
}
