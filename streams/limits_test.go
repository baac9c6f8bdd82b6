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

// unstartedLink returns member 0 and its link to member 1, on a mesh that is never started. The link's repeat
// limit does not refill, so charged returns how many bytes have been charged to it.
func unstartedLink(t *testing.T) (m *testMember, l *link, charged func() int) {
	m = newCluster(t, 2).group()[0]
	m.mesh = New(Config{Host: m.host, Keyring: m.ring, Backend: m})
	t.Cleanup(func() { m.mesh.tasks.Stop(nil) })
	l = m.mesh.links[1]
	l.repeatLimit = rate.NewLimiter(rate.Every(time.Hour), repeatBurst)
	return m, l, func() int { return repeatBurst - int(l.repeatLimit.Tokens()) }
}

func connOver(data []byte) *conn { return &conn{reader: bufio.NewReader(bytes.NewReader(data))} }

func TestOnlyTheFirstCheckOfASlotIsFree(t *testing.T) {
	_, l, charged := unstartedLink(t)
	const size = 200
	// hangUpAfter sends INITs in a chunk that is cut off before its end, which is not a provable fault.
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
		before := charged()
		if hangUpAfter(c.numbers...); charged()-before != c.charged*(checkCost+size) {
			t.Errorf("%s cost %d, want that of %d checks", c.what, charged()-before, c.charged)
		}
	}
}

func TestRoomForACiphertextThatNeverComesIsCharged(t *testing.T) {
	_, l, charged := unstartedLink(t)
	promise := wire.AppendFrame(nil, protocol.Frame{Kind: protocol.Init, Slot: protocol.Slot{Number: 1}}, wire.MaxCiphertext)
	_, err := l.readChunk(t.Context(), connOver(promise), wire.ChunkHeader{Frames: 1}, Cursor{})
	if !errors.Is(err, io.EOF) || charged() != wire.MaxCiphertext {
		t.Errorf("got %v and a charge of %d, want EOF and %d", err, charged(), wire.MaxCiphertext)
	}
}

func TestOnlyTheFirstRepairOfASlotIsOnTheRepairLimit(t *testing.T) {
	m, l, charged := unstartedLink(t)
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
	if size := askAll(); size == 0 || charged() != 0 {
		t.Errorf("catching up on %d bytes wasted %d", size, charged())
	}
	if size := askAll(); charged() != size {
		t.Errorf("asking for %d bytes again wasted %d", size, charged())
	}
}

// Without a rate limit, each reader would reach the end of its input before the deadline.
func TestHeartbeatsAndReportsArePaced(t *testing.T) {
	_, l, _ := unstartedLink(t)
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
