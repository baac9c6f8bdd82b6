package node

import (
	"errors"
	"fmt"
	"strings"

	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/idempotency"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/internal/store"
)

const maxKeyLength = 255

var (
	// ErrKeyReused means that an idempotency key ([Envelope.Key]) was used before with another topic or other
	// payloads. Nothing was sent.
	ErrKeyReused = engine.ErrKeyReused
	// ErrNoTopics means that a message has a topic, but the group still runs protocol version 1, which has no
	// topics. Nothing was sent.
	ErrNoTopics = errors.New("the group has protocol version 1, which has no topics")
)

// An Envelope holds the topic and the idempotency key for the messages of one publishing call. Both are
// optional.
type Envelope struct {
	// Topic is a label by which readers can filter. It has up to 128 of the characters A-Z a-z 0-9 . _ / and
	// -. It is encrypted with the messages. Every member receives every topic, and all topics share one
	// causal order.
	Topic string

	// Key is an idempotency key, which makes the call safe to repeat at this node. A repeat with the same key
	// sends nothing, and returns the seq that the first call got. The node remembers its last 100,000 keys,
	// even through crashes and changes of members. No other member sees the keys.
	//
	// An error says only what became of that one call, and nothing about earlier calls with the same key. So
	// after [ErrUnknownOutcome], repeat the call at this node until it succeeds.
	//
	// A member can come back to the group, by [Rejoin] or by being added again. Its node then starts a new
	// store. If the former store is still in the home and readable, the node keeps the keys of the member's
	// messages that were delivered. It forgets the keys of the messages that were never delivered, so a repeat
	// sends those messages again.
	//
	// A key has up to 255 bytes. It must fit in an HTTP header, so it may have no ASCII control character,
	// and no space at either end. That header may put double quotes around the key, so such quotes are
	// ignored: `"a"` and `a` are the same key.
	Key string
}

// Validate checks the form of the topic and the key. It needs no node.
func (e Envelope) Validate() error {
	switch bare := idempotency.Bare(e.Key); {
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

// checkEnvelope validates e, and refuses a topic if the group's protocol version has none. The check needs no
// lock: a change of members can only raise the version, so a topic that is allowed now stays allowed.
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

// lookUpKey returns the record of the call that this node accepted with an idempotency key, if there is one.
// At a member that has been removed, it ignores the keys of messages that the group never delivered. A repeat
// of such a message then fails as every publishing call does at a removed member, instead of returning the seq
// of a lost message.
func (n *Node) lookUpKey(key store.Hash) (store.Accepted, bool) {
	accepted, found := n.store.Accepted(key)
	state := n.manager.State()
	return accepted, found && (state.Role != change.Leaver || accepted.Seq <= state.LastSeq())
}
