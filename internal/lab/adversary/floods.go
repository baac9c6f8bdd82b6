package adversary

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// Every flood writes as fast as its peer will read. For each, Tried counts the frames or requests that were
// written.
//
// farSlot is a slot number far beyond any window.

const farSlot = 1 << 40

// A source returns the chunk of a flood that follows a position in the log.
type source func(position uint64) []entry

// serveEndless replaces the member's log with an endless one, whose chunks come from next.
func (m *Member) serveEndless(next source) {
	m.hooks.serve = func(w *logWriter) error {
		for {
			entries := next(w.at.Position)
			if err := w.send(w.encode(entries)); err != nil {
				return err
			}
			m.tried.Add(uint64(len(entries)))
		}
	}
}

// sealedInit returns a function that gives a valid INIT, made once. Because it is valid, a receiver must
// check it in full.
func (m *Member) sealedInit(number uint64, size int) func() entry {
	return sync.OnceValue(func() entry { return initOf(m.ownSlot(number), m.draftOf(make([]byte, size))(number)) })
}

func chunkOf(e entry) []entry { return slices.Repeat([]entry{e}, wire.MaxChunkFrames) }

func echoOf(slot protocol.Slot) entry {
	return entry{Frame: protocol.Frame{Kind: protocol.Echo, Slot: slot, Digest: protocol.Digest{1}}}
}

// FarSlots sends the largest INITs, and votes, for slots far beyond the window.
type FarSlots struct{}

func (b FarSlots) install(m *Member) { m.serveEndless(b.source(m)) }

func (FarSlots) source(m *Member) source {
	large := m.sealedInit(farSlot, batch.MaxBytes)
	return func(position uint64) []entry {
		entries := make([]entry, wire.MaxChunkFrames)
		for i := range entries {
			entries[i] = echoOf(protocol.Slot{Sender: i % m.group.Size(), Number: farSlot + position + uint64(i)})
		}
		entries[len(entries)-1] = large()
		return entries
	}
}

// Repeats sends one vote, one large INIT and one small INIT over and over. All are for its slot 2, which never
// commits because it leaves slot 1 empty.
type Repeats struct{}

func (b Repeats) install(m *Member) { m.serveEndless(b.source(m)) }

func (Repeats) source(m *Member) source {
	small, large := m.sealedInit(2, 0), m.sealedInit(2, batch.MaxBytes)
	return func(position uint64) []entry {
		entries := chunkOf(echoOf(m.ownSlot(2)))
		switch position / wire.MaxChunkFrames % 3 {
		case 1:
			entries[0] = large()
		case 2:
			return chunkOf(small())
		}
		return entries
	}
}

// StuckAcks keeps sending ACKs for uncommitted slots: all those within the window, for every sender. It sends
// no batches, so its own slots never commit, and a peer can never finish with the ACKs for them.
type StuckAcks struct{}

func (b StuckAcks) install(m *Member) { m.serveEndless(b.source(m)) }

func (StuckAcks) source(m *Member) source {
	return func(uint64) []entry {
		m.mu.Lock()
		defer m.mu.Unlock()
		entries := make([]entry, wire.MaxChunkFrames)
		for i := range entries {
			sender := (m.self + i/protocol.Window) % m.group.Size()
			number := m.machine.Progress(sender).Committed + 1 + uint64(i%protocol.Window)
			entries[i].Frame = protocol.Frame{Kind: protocol.Ack, Slot: protocol.Slot{Sender: sender, Number: number}}
		}
		return entries
	}
}

// RepairRequests keeps asking each peer for the largest ciphertext that it has seen committed, with as many
// queries as fit in a request. In parallel it keeps asking for single READYs.
//
// Reactions counts the answers.
type RepairRequests struct{}

func (RepairRequests) install(m *Member) {
	largest, size := wire.Query{Slot: m.ownSlot(1)}, 0
	m.hooks.heard = func(_ int, e entry) {
		if c := m.held[e.Slot]; e.is(protocol.Ack) && len(c.Data) > size {
			largest, size = wire.Query{Slot: e.Slot, Ciphertext: c.Digest}, len(c.Data)
		}
	}
	bulk := func(peer int) error {
		m.mu.Lock()
		q := largest
		m.mu.Unlock()
		return m.request(peer, slices.Repeat([]wire.Query{q}, wire.MaxQueries))
	}
	single := func(peer int) error { return m.request(peer, []wire.Query{{Slot: m.ownSlot(1)}}) }
	m.hooks.repeated = append(m.hooks.repeated, bulk, single)
}

func (m *Member) request(peer int, queries []wire.Query) error {
	s, err := m.open(peer, wire.RepairProtocol(m.greeting.Group), wire.AppendQueries(nil, queries))
	if err != nil {
		return err
	}
	defer s.close()
	m.tried.Add(1)
	for _, q := range queries {
		if _, _, err := wire.ReadAnswer(s.reader, q); err != nil {
			return err
		}
		m.reactions.Add(1)
	}
	return nil
}

// Flood is [StuckAcks], then [Repeats], then [FarSlots], with [RepairRequests] all
// along. The far slots come last because no frame after them is ever read.
type Flood struct{}

// FloodFaults is the least number of faults that a peer has counted once it has read the repeats.
const FloodFaults = 2 * wire.MaxChunkFrames

func (Flood) install(m *Member) {
	acks, repeats, far := StuckAcks{}.source(m), Repeats{}.source(m), FarSlots{}.source(m)
	m.serveEndless(func(position uint64) []entry {
		switch {
		case position == 0:
			return acks(position)[:protocol.Window] // the ACKs for its own slots, which fit in every peer's window
		case position < 2*wire.MaxChunkFrames:
			return repeats(position)
		}
		return far(position)
	})
	RepairRequests{}.install(m)
}

// HangUps sends a chunk of INITs without its last byte, and then closes the stream. The peer wastes time on
// checking the ciphertexts' proofs, and cannot blame anyone, because an honest stream can break too. Meanwhile
// HangUps keeps opening handshakes, each of which makes the peer reconnect at once.
type HangUps struct{}

func (HangUps) install(m *Member) {
	small := m.sealedInit(2, 0)
	m.hooks.serve = func(w *logWriter) error {
		chunk := w.encode(chunkOf(small()))
		if err := errors.Join(w.send(chunk[:len(chunk)-1]), w.raw.CloseWrite()); err != nil {
			return err
		}
		m.tried.Add(wire.MaxChunkFrames)
		<-w.ctx.Done()
		return nil
	}
	m.hooks.repeated = append(m.hooks.repeated, func(peer int) error {
		s, err := m.openLog(peer, m.cursor(peer))
		if err == nil {
			s.close()
		}
		return err
	})
}

// Chatter sends heartbeats and reports without a break.
type Chatter struct{}

func (Chatter) install(m *Member) {
	const burst = 4096
	m.hooks.report = func(position uint64) ([]byte, time.Duration) {
		m.tried.Add(burst)
		return bytes.Repeat(wire.AppendReport(nil, position), burst), 0
	}
	m.hooks.serve = func(w *logWriter) error {
		for beats := bytes.Repeat(w.encode(nil), burst); w.send(beats) == nil; {
			m.tried.Add(burst)
		}
		return io.ErrClosedPipe
	}
}
