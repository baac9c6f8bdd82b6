package streams

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// loneLink returns member 0 and its link to member 1, on a mesh that never runs. The
// link's waste is not refilled, so wasted tells how much has been charged.
func loneLink(t *testing.T) (m *testMember, l *link, wasted func() int) {
	m = newCast(t, 2).group()[0]
	m.mesh = New(Config{Host: m.host, Keyring: m.ring, Backend: m})
	t.Cleanup(func() { m.mesh.tasks.Stop(nil) })
	l = m.mesh.links[1]
	l.waste = rate.NewLimiter(rate.Every(time.Hour), wasteBurst)
	return m, l, func() int { return wasteBurst - int(l.waste.Tokens()) }
}

func connOver(data []byte) *conn { return &conn{reader: bufio.NewReader(bytes.NewReader(data))} }

func TestOnlyTheFirstCheckOfASlotIsFree(t *testing.T) {
	_, l, wasted := loneLink(t)
	const size = 200
	// hangUpAfter sends INITs in a chunk that never ends, which proves no fault.
	hangUpAfter := func(numbers ...uint64) {
		var data []byte
		for _, number := range numbers {
			data = wire.AppendFrame(data, protocol.Frame{Kind: protocol.Init, Slot: protocol.Slot{Number: number}}, size)
			data = append(data, make([]byte, size)...)
		}
		_, err := l.readChunk(t.Context(), connOver(data), wire.ChunkHeader{Frames: len(numbers) + 1}, Cursor{})
		if !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
	}
	for _, c := range []struct {
		what    string
		numbers []uint64
		charged int
	}{
		{"new slots", []uint64{1, 2, 3}, 0},
		{"the same again", []uint64{1, 2, 3, 4}, 3},
		{"far slots", []uint64{lookAhead + 1, lookAhead + 2}, 2},
		{"new slots after those", []uint64{5, 6}, 0},
	} {
		before := wasted()
		if hangUpAfter(c.numbers...); wasted()-before != c.charged*(checkCost+size) {
			t.Errorf("%s cost %d, want that of %d checks", c.what, wasted()-before, c.charged)
		}
	}
}

func TestRoomForACiphertextThatNeverComesIsCharged(t *testing.T) {
	_, l, wasted := loneLink(t)
	promise := wire.AppendFrame(nil, protocol.Frame{Kind: protocol.Init, Slot: protocol.Slot{Number: 1}}, wire.MaxCiphertext)
	_, err := l.readChunk(t.Context(), connOver(promise), wire.ChunkHeader{Frames: 1}, Cursor{})
	if !errors.Is(err, io.EOF) || wasted() != wire.MaxCiphertext {
		t.Errorf("got %v and a charge of %d, want EOF and %d", err, wasted(), wire.MaxCiphertext)
	}
}

func TestOnlyTheFirstRepairOfASlotIsOnTheAllowance(t *testing.T) {
	m, l, wasted := loneLink(t)
	var queries []Query
	for range 2 * protocol.Window {
		slot, c := m.publish(1000)
		queries = append(queries, Query{Slot: slot, Ciphertext: c.Digest})
	}
	queries[0], queries[5] = queries[5], queries[0] // within a window, any order will do
	askAll := func() (size int) {
		for _, q := range queries {
			size += len(must(l.ciphertextFor(q)))
		}
		return size
	}
	if size := askAll(); size == 0 || wasted() != 0 {
		t.Errorf("catching up on %d bytes wasted %d", size, wasted())
	}
	if size := askAll(); wasted() != size {
		t.Errorf("asking for %d bytes again wasted %d", size, wasted())
	}
}

// Without a pace, each would run to the end of its input and never see the deadline.
func TestHeartbeatsAndReportsArePaced(t *testing.T) {
	_, l, _ := loneLink(t)
	const count = 10 * idlePerSecond
	for name, read := range map[string]func(context.Context) error{
		"heartbeats": func(ctx context.Context) error {
			return l.readLog(ctx, connOver(bytes.Repeat(wire.ChunkHeader{}.Append(nil), count)), &Cursor{}, l.receive)
		},
		"reports": func(ctx context.Context) error {
			return l.readReports(ctx, connOver(bytes.Repeat(wire.AppendReport(nil, 0), count)))
		},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), idleRest)
		if err := read(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s were read until %v", name, err)
		}
		cancel()
	}
}
