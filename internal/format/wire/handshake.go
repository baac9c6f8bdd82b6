package wire

import (
	"bufio"
	"encoding/binary"
	"fmt"

	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
)

// Version is the wire version. It is sent in the greeting, and not as part of the protocol ID, so that a node
// can tell its peer that their versions differ.
const Version = 1

// AnyLog is the protocol that a follower tries if the peer does not serve the log of the follower's group. The
// peer always refuses a stream on this protocol. Its only purpose is that the refusal tells the follower what
// is wrong.
const AnyLog libp2p.ID = "/bcrb/log"

// LogProtocol is the protocol on which a member serves its log for one group.
func LogProtocol(group keys.GroupID) libp2p.ID { return AnyLog + libp2p.ID("/"+group.String()) }

// RepairProtocol is the protocol on which a member answers repair requests.
func RepairProtocol(group keys.GroupID) libp2p.ID { return libp2p.ID("/bcrb/repair/" + group.String()) }

// A Greeting opens every stream.
type Greeting struct {
	Version uint16
	Group   keys.GroupID
	Key     [32]byte // the hash of the group key's public polynomial
}

// Append appends the greeting's encoding.
func (g Greeting) Append(b []byte) []byte {
	return append(append(binary.BigEndian.AppendUint16(b, g.Version), g.Group[:]...), g.Key[:]...)
}

// ReadGreeting reads what Greeting.Append wrote. It stops after a version other
// than ours, as it cannot know what follows.
func ReadGreeting(r *bufio.Reader) (g Greeting, err error) {
	b, err := next(r, 2)
	if err != nil {
		return g, err
	}
	g.Version = binary.BigEndian.Uint16(b)
	if g.Version != Version {
		return g, nil
	}
	if b, err = next(r, len(g.Group)+len(g.Key)); err != nil {
		return g, err
	}
	copy(g.Key[:], b[copy(g.Group[:], b):])
	return g, nil
}

// ReadResume reads the cursor at which a follower wants to resume. It comes after the greeting on a log
// stream.
func ReadResume(r *bufio.Reader) (Cursor, error) {
	b, err := next(r, CursorSize)
	if err != nil {
		return Cursor{}, err
	}
	return ReadCursor(codec.NewReader(b)), nil
}

// A Cause is why a stream was refused. Later versions may add more.
type Cause uint8

// The causes of a refusal. They start at 1, because a zero byte means that the stream is accepted.
const (
	OtherVersion Cause = iota + 1
	OtherGroup
	OtherKey
	Fork
	Pruned
	Twin
)

func (c Cause) String() string {
	if c < OtherVersion || c > Twin {
		return fmt.Sprintf("cause %d", uint8(c))
	}
	return [...]string{
		"it speaks another wire version",
		"it runs another group; compare the group files' fingerprints",
		"it holds another key for this group",
		"its log has forked from the one that we read",
		"it says that it has pruned frames that we lack, so either it lies or our store has lost writes",
		"it says that another copy of our identity is running; stop the one that was started by mistake",
	}[c-OtherVersion]
}

// A Refusal is a peer's answer that it will not serve a stream.
type Refusal struct {
	Cause  Cause
	Detail string // for people; at most 255 bytes, chosen by the peer
}

func (r *Refusal) Error() string {
	if r.Detail == "" {
		return fmt.Sprintf("refused: %v", r.Cause)
	}
	return fmt.Sprintf("refused: %v (%+q)", r.Cause, r.Detail)
}

// AppendReply appends the answer to a greeting. A nil refusal accepts the stream. The encoding is the same in
// every wire version.
func AppendReply(b []byte, refusal *Refusal) []byte {
	if refusal == nil {
		return append(b, 0)
	}
	detail := refusal.Detail[:min(len(refusal.Detail), 255)]
	return append(append(b, byte(refusal.Cause), byte(len(detail))), detail...)
}

// ReadReply returns nil for acceptance, and a *Refusal for a refusal.
func ReadReply(r *bufio.Reader) error {
	cause, err := r.ReadByte()
	if err != nil || cause == 0 {
		return err
	}
	length, err := r.ReadByte()
	if err != nil {
		return err
	}
	detail, err := next(r, int(length))
	if err != nil {
		return err
	}
	return &Refusal{Cause: Cause(cause), Detail: string(detail)}
}
