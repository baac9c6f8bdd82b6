package chat

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

const maxOutbox = 100

// A stage is how far a typed message has come.
type stage int

const (
	queued   stage = iota // not sent to the node yet
	sending               // the node has not answered yet
	accepted              // on the node's disk, and not yet delivered
	refused               // certainly not sent
	unknown               // the node stopped without answering, so it may have been sent
)

type outgoing struct {
	text  string
	stage stage
	seq   uint64 // once accepted
	err   error  // once refused
}

func (o outgoing) failed() bool { return o.stage == refused || o.stage == unknown }

func (o outgoing) note() string {
	switch o.stage {
	case refused:
		return "not sent: " + display.Escape(o.err.Error()) + "; Esc clears"
	case unknown:
		return "the node stopped, so this may or may not have been sent; Esc clears"
	default:
		return "pending"
	}
}

// An outbox holds the user's messages from when the user presses Enter until they are delivered, oldest first.
// They go to the node one at a time, which keeps them in order.
type outbox []outgoing

func (b outbox) find(s stage) int {
	return slices.IndexFunc(b, func(o outgoing) bool { return o.stage == s })
}

// busy reports whether any message has yet to be accepted or refused by the node.
func (b outbox) busy() bool { return b.find(queued) >= 0 || b.find(sending) >= 0 }

// next returns the text to send now, if there is one. The caller must pass the result of sending it to
// settle.
func (b outbox) next() (string, bool) {
	i := b.find(queued)
	if i < 0 || b.find(sending) >= 0 {
		return "", false
	}
	b[i].stage = sending
	return b[i].text, true
}

// settle records the result for the message that is being sent. A message is queued again only if it
// certainly was not sent.
func (b outbox) settle(seq uint64, err error) {
	switch o := &b[b.find(sending)]; {
	case err == nil:
		o.stage, o.seq = accepted, seq
	case errors.Is(err, node.ErrUnknownOutcome):
		o.stage = unknown
	case IsNodeDown(err):
		o.stage = queued
	default:
		o.stage, o.err = refused, err
	}
}

// dropDelivered removes the accepted messages up to and including seq.
func (b *outbox) dropDelivered(seq uint64) {
	*b = slices.DeleteFunc(*b, func(o outgoing) bool { return o.stage == accepted && o.seq <= seq })
}

func (b *outbox) dropFailed() { *b = slices.DeleteFunc(*b, outgoing.failed) }

// unsent returns an error that quotes each message which the node is not known to have accepted, or nil.
func (b outbox) unsent() error {
	var err error
	for _, o := range b {
		if o.stage == accepted {
			continue
		}
		verdict := "was not sent"
		if o.stage == sending || o.stage == unknown {
			verdict = "may not have been sent"
		}
		if err == nil {
			err = fmt.Errorf("%q %s", o.text, verdict)
		} else {
			err = fmt.Errorf("%w; %q %s", err, o.text, verdict)
		}
	}
	return err
}

// abandon gives up the waiting messages, so that what was typed for one node is not sent through another.
func (b *outbox) abandon() {
	b.dropDelivered(math.MaxUint64)
	for i := range *b {
		if o := &(*b)[i]; o.stage == queued {
			o.stage, o.err = refused, errors.New("the home now holds another node")
		}
	}
}
