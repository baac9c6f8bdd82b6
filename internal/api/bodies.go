package api

import (
	"fmt"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// Receipt answers a publish with the seq of its first message.
type Receipt struct {
	Seq   uint64 `json:"seq"`
	Count int    `json:"count,omitempty"` // for a batch
}

// ChangeRequest is the body of POST /v1/successors.
type ChangeRequest struct {
	Add    []string `json:"add"` // members' lines
	Remove []string `json:"remove"`
}

// SuccessorAnswer names a successor.
type SuccessorAnswer struct {
	Fingerprint string `json:"fingerprint"`
	Epoch       uint64 `json:"epoch"`
	File        string `json:"file,omitempty"` // unless the request held it
}

// EpochsAnswer is the answer to GET /v1/epochs.
type EpochsAnswer struct {
	Epochs []node.Epoch `json:"epochs"`
}

// Report is the answer to GET /v1/status.
type Report struct {
	node.Status
	Ceremony *Ceremony `json:"ceremony,omitempty"` // nil once the node has joined
}

// Ceremony says how far a key ceremony has come.
type Ceremony struct {
	Members    int            `json:"members"`
	Deals      int            `json:"deals"`
	Signatures int            `json:"signatures"`
	Waiting    []node.Awaited `json:"waiting"`
	// Change is set instead while the node waits for the change that lets it in.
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

// Err returns the error, which matches ErrStarting, that a request for messages gets meanwhile.
// It is nil for a nil Ceremony.
func (c *Ceremony) Err() error {
	if c == nil {
		return nil
	}
	return fmt.Errorf("%w (%s); 'bcrb-node status --wait 10m' waits until it is ready", ErrStarting, c)
}
