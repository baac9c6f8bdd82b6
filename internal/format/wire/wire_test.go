package wire

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"flag"
	"io"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/protocol"
)

// TestMain fixes the seed of the property tests. The flag -rapid.seed overrides it.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	m.Run()
}

func filled(b byte) [32]byte { return [32]byte(bytes.Repeat([]byte{b}, 32)) }

func reader(b []byte) *bufio.Reader { return bufio.NewReader(bytes.NewReader(b)) }

// The running hash and the MAC were computed with Python's hashlib, following the manual's page on formats.
const (
	goldenHash = "04d36604f21325040922a34b8afa35576ef9393bd423436d920c0f3920f77aef"
	goldenMAC  = "06b7b8de3084bdd6a4b61943b81d43039506f9035ccb510bd49d68f2ca35bccd"
)

type vector struct {
	encoded []byte
	want    string
}

func vectors() map[string]vector {
	slot := protocol.Slot{Sender: 3, Number: 258}
	echo := protocol.Frame{Kind: protocol.Echo, Slot: slot, Digest: filled(0xdd)}
	mark := NewMark(filled(0x4b), 1, Hash{}.Next(echo))
	const slotHex, one = "030000000000000102", "0000000000000001"
	digestHex, markHex := strings.Repeat("dd", 32), one+goldenHash+goldenMAC
	return map[string]vector{
		"INIT":       {append(AppendFrame(nil, protocol.Frame{Kind: protocol.Init, Slot: slot}, 2), "ct"...), "01" + slotHex[2:] + "00000002" + "6374"},
		"ECHO":       {AppendFrame(nil, echo, 0), "02" + slotHex + digestHex},
		"READY":      {AppendFrame(nil, protocol.Frame{Kind: protocol.Ready, Slot: slot, Digest: filled(0xdd)}, 0), "03" + slotHex + digestHex},
		"ACK":        {AppendFrame(nil, protocol.Frame{Kind: protocol.Ack, Slot: slot, Share: protocol.Share{7}}, 0), "04" + slotHex + "07" + strings.Repeat("00", 95)},
		"BLANK":      {AppendFrame(nil, protocol.Frame{Kind: protocol.Blank, Slot: slot, Share: protocol.Share{7}}, 0), "05" + slotHex},
		"SHARE":      {AppendFrame(nil, protocol.Frame{Kind: protocol.Reveal, Slot: slot, Share: protocol.Share{7}}, 0), "06" + slotHex + "07" + strings.Repeat("00", 95)},
		"STATEMENTS": {AppendFrame(nil, protocol.Frame{Kind: protocol.Statements, Statements: "st"}, 0), "07" + "0002" + "7374"},
		"heartbeat":  {ChunkHeader{End: 1}.Append(nil), one + "0000"},
		"chunk":      {ChunkHeader{End: 1, Frames: 1, Mark: mark}.Append(nil), one + "0001" + markHex},
		"cursor":     {Cursor{1, mark.Hash, mark}.Append(nil), one + goldenHash + markHex},
		"report":     {AppendReport(nil, 1), one},
		"greeting":   {Greeting{Version, filled(0x11), filled(0x22)}.Append(nil), "0001" + strings.Repeat("11", 32) + strings.Repeat("22", 32)},
		"accept":     {AppendReply(nil, nil), "00"},
		"refusal":    {AppendReply(nil, &Refusal{Pruned, "x"}), "050178"},
		"queries":    {AppendQueries(nil, []Query{{slot, filled(0xdd)}}), "0001" + slotHex + digestHex},
		"answer":     {append(AppendAnswer(nil, filled(0xdd), 2), "ct"...), digestHex + "00000002" + "6374"},
	}
}

func TestGolden(t *testing.T) {
	for name, v := range vectors() {
		if got := hex.EncodeToString(v.encoded); got != v.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, v.want)
		}
	}
}

// decoders read one value each, and encode it again.
var decoders = map[string]func(*bufio.Reader) ([]byte, error){
	"frame": func(r *bufio.Reader) ([]byte, error) {
		f, ciphertext, err := ReadFrame(r, 3, 4, 1<<10)
		return append(AppendFrame(nil, f, len(ciphertext)), ciphertext...), err
	},
	"stored frame": func(r *bufio.Reader) ([]byte, error) {
		rest, _ := io.ReadAll(r)
		fields := codec.NewReader(rest)
		return AppendStored(nil, ReadStored(fields, 4)), fields.Finish()
	},
	"chunk": func(r *bufio.Reader) ([]byte, error) {
		h, err := ReadChunkHeader(r)
		return h.Append(nil), err
	},
	"cursor": func(r *bufio.Reader) ([]byte, error) {
		c, err := ReadResume(r)
		return c.Append(nil), err
	},
	"report": func(r *bufio.Reader) ([]byte, error) {
		position, err := ReadReport(r)
		return AppendReport(nil, position), err
	},
	"greeting": func(r *bufio.Reader) ([]byte, error) {
		g, err := ReadGreeting(r)
		if g.Version != Version {
			return g.Append(nil)[:2], err
		}
		return g.Append(nil), err
	},
	"reply": func(r *bufio.Reader) ([]byte, error) {
		err := ReadReply(r)
		if refusal, ok := errors.AsType[*Refusal](err); ok {
			return AppendReply(nil, refusal), nil
		}
		return AppendReply(nil, nil), err
	},
	"queries": func(r *bufio.Reader) ([]byte, error) {
		queries, err := ReadQueries(r, 4)
		return AppendQueries(nil, queries), err
	},
	"answer": func(r *bufio.Reader) ([]byte, error) {
		ready, ciphertext, err := ReadAnswer(r, Query{Ciphertext: filled(1)})
		return append(AppendAnswer(nil, ready, len(ciphertext)), ciphertext...), err
	},
}

func TestRejected(t *testing.T) {
	zeros := strings.Repeat("00", 40)
	for _, c := range []struct{ why, decoder, input string }{
		{"unknown kind", "frame", "08"},
		{"huge STATEMENTS", "frame", "071001"},
		{"no such sender", "frame", "02040000000000000001" + zeros},
		{"vote for slot 0", "frame", "0200" + zeros},
		{"BLANK for slot 0", "frame", "0500" + zeros},
		{"SHARE of no such sender", "frame", "06040000000000000001" + zeros + zeros + zeros},
		{"INIT for slot 0", "frame", "01" + zeros},
		{"huge INIT", "frame", "010000000000000001ffffffff"},
		{"huge chunk", "chunk", "00000000000000010201"},
		{"no queries", "queries", "0000"},
		{"too many queries", "queries", "0101"},
		{"query for slot 0", "queries", "000100" + zeros},
		{"huge answer", "answer", zeros[:64] + "ffffffff"},
	} {
		input, _ := hex.DecodeString(c.input)
		if _, err := decoders[c.decoder](reader(input)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %v", c.why, err)
		}
	}
}

// A connection can break anywhere, and that must never look like the sender's fault.
func TestCutIsNotMalformed(t *testing.T) {
	all := vectors()
	for vector, decoder := range map[string]string{
		"INIT": "frame", "ECHO": "frame", "ACK": "frame", "BLANK": "frame", "SHARE": "frame", "STATEMENTS": "frame",
		"chunk": "chunk", "cursor": "cursor", "greeting": "greeting", "refusal": "reply", "queries": "queries", "answer": "answer",
	} {
		whole := all[vector].encoded
		for length := range whole {
			if _, err := decoders[decoder](reader(whole[:length])); !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("%s cut at %d: got %v", vector, length, err)
			}
		}
	}
}

func TestFramesRoundTripAtOneSize(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members := rapid.IntRange(1, protocol.MaxMembers).Draw(t, "members")
		f := protocol.Frame{
			Kind: protocol.Kind(rapid.IntRange(int(protocol.Echo), int(protocol.Reveal)).Draw(t, "kind")),
			Slot: protocol.Slot{Sender: rapid.IntRange(0, members-1).Draw(t, "sender"), Number: rapid.Uint64Min(1).Draw(t, "number")},
		}
		body, size := f.Digest[:], 42
		switch f.Kind {
		case protocol.Ack, protocol.Reveal:
			body, size = f.Share[:], 106
		case protocol.Blank:
			body, size = nil, 10
		}
		copy(body, rapid.SliceOfN(rapid.Byte(), len(body), len(body)).Draw(t, "body"))
		encoded := AppendFrame(nil, f, 0)
		if got, _, err := ReadFrame(reader(encoded), 0, members, 0); err != nil || got != f || len(encoded) != size {
			t.Fatalf("got %v, %v from %d bytes", got, err, len(encoded))
		}
	})
}

func TestOnlyItsOwnerMakesAMark(t *testing.T) {
	key := filled(1)
	mark := NewMark(key, 5, filled(2))
	moved, rehashed := mark, mark
	moved.Position++
	rehashed.Hash[31]++
	if !mark.MadeWith(key) || mark.MadeWith(filled(3)) || slices.ContainsFunc([]Mark{{}, moved, rehashed}, func(m Mark) bool { return m.MadeWith(key) }) {
		t.Error("a mark is judged wrongly")
	}
}

// FuzzDecoders checks that any input which a decoder accepts is encoded again as the same bytes.
func FuzzDecoders(f *testing.F) {
	for _, v := range vectors() {
		f.Add(v.encoded)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		for name, decode := range decoders {
			if again, err := decode(reader(input)); err == nil && !bytes.HasPrefix(input, again) {
				t.Errorf("%s: read %x as %x", name, input, again)
			}
		}
	})
}
