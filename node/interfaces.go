package node

import (
	"context"
	"iter"
)

// A Publisher sends messages as one member. A [Node] is one, and so is the Client of package
// client, so code that takes a Publisher works whether the node is in its process or not.
// The methods are documented at Node. No method will be added to this interface.
type Publisher interface {
	Publish(ctx context.Context, payload []byte) (seq uint64, err error)
	PublishBatch(ctx context.Context, payloads [][]byte) (first uint64, err error)
	PublishWith(ctx context.Context, e Envelope, payloads ...[]byte) (first uint64, err error)
	AwaitDelivery(ctx context.Context, seq uint64) error
}

// A Reader yields the messages that one member has delivered. A [Node] is one, and so is the
// Client of package client. The methods are documented at Node. No method will be added to
// this interface.
type Reader interface {
	Messages(ctx context.Context, from uint64) iter.Seq2[Message, error]
	Read(ctx context.Context, q Query) iter.Seq2[Message, error]
}
