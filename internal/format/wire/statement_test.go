package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"testing"
)

func stopChunk() StatementChunk {
	stop := []byte("stop")
	return StatementChunk{Statements: [][]byte{stop}, Mark: NewMark(StatementKey(filled(0x4b)), 1, Hash{}.NextStatement(stop))}
}

// The running hash and the MAC were computed with Python's hashlib.
func TestStatementChunkGolden(t *testing.T) {
	const want = "01" + "0000000000000001" +
		"55515234128bd3452af57c0c481f83e2062b0a6fb950481e69e3220495a1f276" +
		"f27bca743f0dd0a43a62d0d4c99f515975dd856e0843ec28502fb6a223a40293" + "0004" + "73746f70"
	if got := hex.EncodeToString(stopChunk().Append(nil)); got != want {
		t.Errorf("got %s", got)
	}
}

func TestStatementChunkLimits(t *testing.T) {
	for name, c := range map[string]struct {
		statements [][]byte
		want       error
	}{
		"the most":    {make([][]byte, MaxChunkStatements), nil},
		"too many":    {make([][]byte, MaxChunkStatements+1), ErrMalformed},
		"the longest": {[][]byte{make([]byte, MaxStatement)}, nil},
		"too long":    {[][]byte{make([]byte, MaxStatement+1)}, ErrMalformed},
	} {
		if _, err := ReadStatementChunk(reader(StatementChunk{Statements: c.statements}.Append(nil))); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	whole := stopChunk().Append(nil)
	for length := range whole {
		if _, err := ReadStatementChunk(reader(whole[:length])); err == nil || errors.Is(err, ErrMalformed) {
			t.Errorf("cut at %d: got %v", length, err)
		}
	}
}

func FuzzStatementStream(f *testing.F) {
	f.Add(stopChunk().Append(nil))
	f.Add(AppendBeat(nil))
	f.Add(bytes.Repeat([]byte{0xff}, 80))
	f.Fuzz(func(t *testing.T, data []byte) {
		if chunk, err := ReadStatementChunk(reader(data)); err == nil && !bytes.HasPrefix(data, chunk.Append(nil)) {
			t.Error("a chunk has a second encoding")
		}
		if mark, err := ReadMark(reader(data)); err == nil && !bytes.HasPrefix(data, AppendMark(nil, mark)) {
			t.Error("a mark has a second encoding")
		}
		if ReadBeat(reader(data)) == nil && !bytes.HasPrefix(data, AppendBeat(nil)) {
			t.Error("a heartbeat has a second encoding")
		}
	})
}
