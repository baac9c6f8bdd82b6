package node

import (
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

// A Cursor is a reader's position in a form that is valid at every member. It maps each sender to the seq of
// the last message that the reader has had from that sender. A sender that is left out counts as 0. See
// [Query.After].
//
// The text form is PEER-ID:SEQ,PEER-ID:SEQ and so on. The text of an empty cursor is the empty string.
//
// To read from the very beginning, use Cursor{} and not nil, because a [Query] takes nil to mean that there
// is no cursor. A cursor is valid only in its own group, so save it together with [Place.Group], as
// [FormatGroupCursor] does.
type Cursor map[peer.ID]uint64

// ParseCursor parses the text form of a [Cursor]. The senders may be in any order. Unless there is an error,
// the result is not nil.
func ParseCursor(text string) (Cursor, error) {
	c := Cursor{}
	if strings.TrimSpace(text) == "" {
		return c, nil
	}
	if strings.Contains(text, "/") {
		return nil, errors.New("the cursor has a slash, so it names its group; read it with ParseGroupCursor")
	}
	for part := range strings.SplitSeq(text, ",") {
		name, number, found := strings.Cut(strings.TrimSpace(part), ":")
		if !found {
			return nil, fmt.Errorf("%.80q is not PEER-ID:SEQ; a cursor lists those, with commas between", part)
		}
		sender, err := peer.Decode(name)
		if err != nil {
			return nil, fmt.Errorf("%.80q in the cursor is not a peer ID; use a message's sender, not its name", name)
		}
		if _, twice := c[sender]; twice {
			return nil, fmt.Errorf("the cursor lists %s twice", sender)
		}
		if c[sender], err = strconv.ParseUint(number, 10, 64); err != nil {
			return nil, fmt.Errorf("%.80q in the cursor is not a seq, which is a whole number", number)
		}
	}
	return c, nil
}

// FormatGroupCursor returns GROUP/CURSOR, the text form of a cursor together with the lasting ID
// of its group. The HTTP API and bcrb-node tail take it wherever they take a cursor.
func FormatGroupCursor(group string, c Cursor) string { return group + "/" + c.String() }

// ParseGroupCursor parses the result of [FormatGroupCursor], and returns values for [Query.Group] and
// [Query.After]. It also accepts a cursor without a group, and then returns an empty group.
func ParseGroupCursor(text string) (group string, c Cursor, err error) {
	group, seqs, named := strings.Cut(strings.TrimSpace(text), "/")
	if !named {
		c, err = ParseCursor(text)
		return "", c, err
	}
	if id, err := hex.DecodeString(group); err != nil || len(id) != len(keys.GroupID{}) {
		return "", nil, fmt.Errorf("%.80q, before the cursor's slash, is not a group's lasting ID", group)
	}
	c, err = ParseCursor(seqs)
	return strings.ToLower(group), c, err
}

// Advance moves the cursor past m. Call it for each message, in the order read.
func (c *Cursor) Advance(m Message) {
	if *c == nil {
		*c = Cursor{}
	}
	(*c)[m.Sender] = max((*c)[m.Sender], m.Seq)
}

// String returns the text form, in the order of the peer IDs.
func (c Cursor) String() string {
	parts := make([]string, 0, len(c))
	for _, sender := range slices.Sorted(maps.Keys(c)) {
		parts = append(parts, sender.String()+":"+strconv.FormatUint(c[sender], 10))
	}
	return strings.Join(parts, ",")
}

// MarshalText returns the same text as [Cursor.String].
func (c Cursor) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText replaces the cursor with the one in text. If the text is malformed, the cursor stays as it
// was.
func (c *Cursor) UnmarshalText(text []byte) error {
	parsed, err := ParseCursor(string(text))
	if err == nil {
		*c = parsed
	}
	return err
}
