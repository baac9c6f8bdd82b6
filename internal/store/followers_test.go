package store

import (
	"math"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/protocol"
)

const fullBatch = 4 << 20

// A pruner drives a store's pruning. Its deliveries claim to be large, but have no ciphertext.
type pruner struct {
	*testing.T
	store *Store
	slot  uint64
}

func newPruner(t *testing.T) *pruner {
	opts := testOptions(t, vfs.NewMem())
	opts.Retain = 1 << 20
	return &pruner{T: t, store: mustOpen(t, opts)}
}

// deliver makes one write of full batches, each with the given number of messages.
func (p *pruner) deliver(batches, messages int) {
	var w Write
	for range batches {
		p.slot++
		w.Deliveries = append(w.Deliveries, Delivery{Slot: protocol.Slot{Sender: 1, Number: p.slot}, Messages: messages, Size: fullBatch})
	}
	check(p, latest(p.store).Commit(w))
}

func (p *pruner) wantOldest(why string, want uint64) {
	p.Helper()
	check(p, latest(p.store).Tidy(LowWaterMark{Acked: []uint64{0, math.MaxUint64, 0, 0}}))
	if got := p.store.Summary().Oldest; got != want {
		p.Fatalf("%s, the oldest message is %d, want %d", why, got, want)
	}
}

func TestTheNewestMessageOutlastsRetain(t *testing.T) {
	p := newPruner(t)
	p.deliver(3, 2)
	p.wantOldest("with no reader", 5)
	if excess := latest(p.store).Excess(); excess != 0 {
		t.Errorf("an excess of %d would keep the engine pruning", excess)
	}
	p.deliver(1, 1)
	p.wantOldest("after another", 7)
	p.deliver(1, 0)
	p.wantOldest("before a little garbage", 7)
	p.deliver(followerBytes/fullBatch, 0)
	p.wantOldest("before more garbage than is allowed for", 8)
}

func TestPruningSparesAFollowerWithinBounds(t *testing.T) {
	p := newPruner(t)
	f := p.store.Follow(1)
	for range followerBytes / fullBatch {
		p.deliver(1, 1)
		p.wantOldest("with large messages in a row", 1)
	}
	f.Advance(4)
	p.wantOldest("once it has read three", 4)
	for range 5 {
		p.deliver(1, 1)
	}
	p.wantOldest("once it is too far behind", 5)
	p.wantOldest("once it is cut off", 21)

	f.Advance(22)
	p.deliver(40, 1)
	p.wantOldest("after a burst in one write", 22)
	f.seenAt = time.Now().Add(-followerTimeout)
	p.wantOldest("once it has stalled", 61)

	f.Advance(62)
	p.deliver(2, 1)
	p.wantOldest("when it reads again", 62)
	f.Close()
	p.wantOldest("once it has ended", 63)
}
