package wire

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"io"

	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
)

// A statement is a message of the agreement that closes a causal epoch. These are the limits of a stream of
// statements.
const (
	MaxStatement       = 2048 // bytes
	MaxChunkStatements = 64
	// StatementsPerMember times the size of the group is the most statements that one member sends in an
	// epoch.
	StatementsPerMember = 330
)

const (
	statementHashTag = "bcrb/1/statement\x00"
	statementKeyTag  = "bcrb/1/statement mark key\x00"
)

// ClosingProtocol is the protocol on which a member serves its statements for one group.
func ClosingProtocol(group keys.GroupID) libp2p.ID {
	return libp2p.ID("/bcrb/closing/" + group.String())
}

// StatementKey derives the key for marks of statements. It must differ from the key for log marks. Otherwise
// a peer could present a mark of statements as a log mark, and make a healthy node stop as a stale copy.
func StatementKey(markKey [32]byte) [32]byte {
	return sha256.Sum256(append([]byte(statementKeyTag), markKey[:]...))
}

// NextStatement returns the running hash after one more statement.
func (h Hash) NextStatement(statement []byte) Hash {
	return sha256.Sum256(append(append([]byte(statementHashTag), h[:]...), statement...))
}

// AppendMark appends the mark that follows the greeting on a stream of statements.
func AppendMark(b []byte, m Mark) []byte { return m.append(b) }

// ReadMark reads what AppendMark wrote.
func ReadMark(r *bufio.Reader) (Mark, error) {
	b, err := next(r, MarkSize)
	if err != nil {
		return Mark{}, err
	}
	return readMark(codec.NewReader(b)), nil
}

// AppendBeat appends a follower's heartbeat. The first heartbeat on a stream also asks the peer to start
// sending its statements.
func AppendBeat(b []byte) []byte { return append(b, 0) }

// ReadBeat reads what AppendBeat wrote.
func ReadBeat(r *bufio.Reader) error {
	beat, err := r.ReadByte()
	if err == nil && beat != 0 {
		return malformed("heartbeat of %d", uint64(beat))
	}
	return err
}

// A StatementChunk is a number of consecutive statements of one member. A chunk with no statements is a
// heartbeat.
type StatementChunk struct {
	Statements [][]byte
	Mark       Mark // for the position after the last statement
}

// Append appends the chunk's encoding.
func (c StatementChunk) Append(b []byte) []byte {
	b = append(b, byte(len(c.Statements)))
	if len(c.Statements) == 0 {
		return b
	}
	b = c.Mark.append(b)
	for _, statement := range c.Statements {
		b = append(binary.BigEndian.AppendUint16(b, uint16(len(statement))), statement...)
	}
	return b
}

// ReadStatementChunk reads what StatementChunk.Append wrote.
func ReadStatementChunk(r *bufio.Reader) (StatementChunk, error) {
	count, err := r.ReadByte()
	if err != nil || count == 0 {
		return StatementChunk{}, err
	}
	if count > MaxChunkStatements {
		return StatementChunk{}, malformed("chunk of %d statements is over the limit", uint64(count))
	}
	mark, err := ReadMark(r)
	if err != nil {
		return StatementChunk{}, err
	}
	chunk := StatementChunk{Statements: make([][]byte, count), Mark: mark}
	for i := range chunk.Statements {
		chunk.Statements[i], err = readStatement(r)
		if err != nil {
			return StatementChunk{}, err
		}
	}
	return chunk, nil
}

func readStatement(r *bufio.Reader) ([]byte, error) {
	b, err := next(r, 2)
	if err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint16(b)
	if length > MaxStatement {
		return nil, malformed("statement of %d bytes is over the limit", uint64(length))
	}
	statement := make([]byte, length)
	_, err = io.ReadFull(r, statement)
	return statement, err
}
