package node

import (
	"errors"
	"fmt"
	"strings"

	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/internal/store"
)

const maxKeyLength = 255

var (
	// ErrKeyReused means that an [Envelope.Key] was first used with another topic or other
	// payloads. Nothing was sent.
	ErrKeyReused = engine.ErrKeyReused
	// ErrNoTopics means that the group still has protocol version 1. Nothing was sent.
	ErrNoTopics = errors.New("the group has protocol version 1, which has no topics")
)

// An Envelope has what goes with the messages of one call, besides their bytes.
type Envelope struct {
	// Topic has up to 128 of A-Z a-z 0-9 . _ / -. It is encrypted with the messages. Every
	// member gets every topic, and all topics share one causal order.
	Topic string

	// Key, if set, makes the call safe to repeat at this node: a repeat sends nothing, and
	// returns the first seq. The node remembers its last 100,000 keys through crashes and
	// changes of members. No other member sees them. An error speaks for its own call only, so
	// after [ErrUnknownOutcome] repeat the call here until it succeeds.
	//
	// A member that comes back, by [Rejoin] or by being added again, keeps the keys of its
	// delivered messages if its former store is still in the home and readable. It forgets
	// the keys of lost messages, so a repeat sends those again.
	//
	// A key has up to 255 bytes. So that an HTTP header can carry it too, it has no ASCII
	// control character, and no space at either end. Double quotes around a key, as that header
	// may have them, are no part of it: `"a"` and `a` are one key.
	Key string
}

// Validate says what is wrong with the envelope, whatever the node.
func (e Envelope) Validate() error {
	switch bare := engine.BareKey(e.Key); {
	case e.Key == "":
	case len(bare) > maxKeyLength:
		return fmt.Errorf("the key has %d bytes, and the limit is %d", len(bare), maxKeyLength)
	case strings.ContainsFunc(e.Key, func(r rune) bool { return r < ' ' || r == 0x7f }):
		return fmt.Errorf("the key %q has a control character", e.Key)
	case strings.Trim(e.Key, " ") != e.Key:
		return fmt.Errorf("the key %q begins or ends with a space", e.Key)
	}
	return topic.Check(e.Topic)
}

// checkEnvelope needs no lock against a change of members, since the version only rises.
func (n *Node) checkEnvelope(e Envelope) error {
	if e == (Envelope{}) {
		return nil
	}
	if err := e.Validate(); err != nil {
		return err
	}
	if c := n.store.Membership(); e.Topic != "" && !c.Epochs[c.Latest()].Version.HasHeader() {
		return fmt.Errorf("%w; its next change of members brings version 2, so upgrade every member, "+
			"run 'bcrb-node change' with no flags at one, and 'bcrb-node approve' at the others", ErrNoTopics)
	}
	return nil
}

// lookUpKey disowns the keys of a leaver's messages that missed its last epoch, so that their
// repeats fail as any other call does.
func (n *Node) lookUpKey(key store.Hash) (store.Accepted, bool) {
	accepted, found := n.store.Accepted(key)
	state := n.manager.State()
	return accepted, found && (state.Role != change.Leaver || accepted.Seq <= state.LastSeq())
}
