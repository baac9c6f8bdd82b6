package proof

import (
	"encoding/json"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/signed"
)

// The bounds of a page. A reader must hold a whole page before it can show any of it.
const (
	MaxPageMessages = 1 << 17
	MaxPageBytes    = 8 << 20 // of all payloads together
)

// A Page is a piece of a stream of messages, as an untrusted source gives it. A [Verifier] checks it.
type Page struct {
	// Chain holds the epochs that this stream has not carried yet. The first page has all of them.
	Chain Chain
	// Start is where the source says that the stream begins: each sender's last seq before it. The first page
	// has it if the reader brought no cursor, and asked for "the last ten", say. See [Query.BelieveStart].
	Start map[peer.ID]uint64
	// Messages are in the source's order. They may begin before the reader's cursor. There may be none, since a
	// filter may select none.
	Messages []Message
	// Statement is the signed note that covers the messages. A page that only brings Chain or Start has none.
	Statement string
}

type pageJSON struct {
	Chain     []epochJSON       `json:"chain,omitempty"`
	Start     map[string]uint64 `json:"start,omitzero"`
	Messages  []messageJSON     `json:"messages,omitempty"`
	Statement string            `json:"statement,omitempty"`
}

// MarshalJSON returns the page in the form that docs/formats.md gives.
func (p Page) MarshalJSON() ([]byte, error) {
	j := pageJSON{Statement: p.Statement}
	for _, e := range p.Chain {
		j.Chain = append(j.Chain, e.toJSON())
	}
	for _, m := range p.Messages {
		j.Messages = append(j.Messages, m.toJSON())
	}
	if p.Start != nil {
		j.Start = map[string]uint64{}
	}
	for sender, seq := range p.Start {
		j.Start[sender.String()] = seq
	}
	return json.Marshal(j)
}

// UnmarshalJSON reads what [Page.MarshalJSON] wrote. Like [Parse], it refuses a field that is unknown or repeated.
func (p *Page) UnmarshalJSON(data []byte) (err error) {
	var j pageJSON
	if err := decodeStrictly(data, &j); err != nil {
		return err
	}
	page := Page{Statement: j.Statement}
	if page.Chain, err = convert(j.Chain, epochJSON.parse); err != nil {
		return err
	}
	if page.Messages, err = convert(j.Messages, messageJSON.parse); err != nil {
		return err
	}
	if j.Start != nil {
		page.Start = map[peer.ID]uint64{}
	}
	for text, seq := range j.Start {
		sender, ok := signed.ParsePeer(text)
		if !ok || seq > signed.MaxNumber {
			return fmt.Errorf("the page's start has a bad entry for %.80q", text)
		}
		page.Start[sender] = seq
	}
	*p = page
	return nil
}
