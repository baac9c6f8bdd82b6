package node

import (
	"context"
	"iter"
)

// A Publisher sends messages as one member. Both [Node] and the Client of package client implement it, so
// code that takes a Publisher works whether or not the node runs in the same process. The methods are
// documented at Node. No method will be added to this interface.
type Publisher interface {
	Publish(ctx context.Context, payload []byte) (seq uint64, err error)
	PublishBatch(ctx context.Context, payloads [][]byte) (first uint64, err error)
	PublishWith(ctx context.Context, e Envelope, payloads ...[]byte) (first uint64, err error)
	AwaitDelivery(ctx context.Context, seq uint64) error
}

// A Reader yields the messages that one member has delivered. Both [Node] and the Client of package client
// implement it. The methods are documented at Node. No method will be added to this interface.
type Reader interface {
	Messages(ctx context.Context, from uint64) iter.Seq2[Message, error]
	Read(ctx context.Context, q Query) iter.Seq2[Message, error]
}
