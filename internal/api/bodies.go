package api

import (
	"fmt"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A Receipt is the answer to a request that publishes. Seq is the seq of the request's first message.
type Receipt struct {
	Seq   uint64 `json:"seq"`
	Count int    `json:"count,omitempty"` // set only for a batch
}

// ChangeRequest is the body of POST /v1/successors.
type ChangeRequest struct {
	Add    []string `json:"add"` // member lines, as "bcrb-node init" prints them
	Remove []string `json:"remove"`
	// Order is nil to keep the present order. It is then left out, since earlier releases refuse the field.
	Order *keys.Order `json:"order,omitempty"`
}

// A SuccessorAnswer describes a successor, which is a group file proposed for the next epoch.
type SuccessorAnswer struct {
	Fingerprint string `json:"fingerprint"`
	Epoch       uint64 `json:"epoch"`
	File        string `json:"file,omitempty"` // left out if the request itself contained the file
}

// EpochsAnswer is the answer to GET /v1/epochs.
type EpochsAnswer struct {
	Epochs []node.Epoch `json:"epochs"`
}

// Report is the answer to GET /v1/status.
type Report struct {
	node.Status
	Ceremony *Ceremony `json:"ceremony,omitempty"` // nil once the node has joined
	Scope    *Scope    `json:"scope,omitempty"`    // nil unless the request had a scoped token
}

// A Scope tells the holder of a scoped token what its limits are.
type Scope struct {
	Topics  []string  `json:"topics,omitempty"` // the token's patterns; empty if it has every topic
	Expires time.Time `json:"expires,omitzero"` // zero if it never expires
}

// A Ceremony says how far a node has come in the key ceremony, in which the members make their group key.
type Ceremony struct {
	Members    int            `json:"members"`
	Deals      int            `json:"deals"`
	Signatures int            `json:"signatures"`
	Waiting    []node.Awaited `json:"waiting"`
	// Change replaces the fields above while the node waits for the change of members that adds it. It says
	// in words what the node waits for.
	Change string `json:"change,omitempty"`
}

func (c *Ceremony) String() string {
	if c.Change != "" {
		return c.Change
	}
	text := fmt.Sprintf("key ceremony: %d of %d deals, %d of %d signatures", c.Deals, c.Members, c.Signatures, c.Members)
	var names []string
	for _, m := range c.Waiting {
		names = append(names, m.Name)
	}
	if len(names) > 0 {
		text += "; waiting for " + display.List(names)
	}
	return text
}

// Err returns the error that a request for messages gets during the ceremony. The error matches ErrStarting.
// For a nil Ceremony, Err returns nil.
func (c *Ceremony) Err() error {
	if c == nil {
		return nil
	}
	return fmt.Errorf("%w (%s); 'bcrb-node status --wait 10m' waits until it is ready", ErrStarting, c)
}
