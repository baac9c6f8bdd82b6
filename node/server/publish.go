package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// A publishFunc gives a request's body to the node.
type publishFunc func(ctx context.Context, n *node.Node, e node.Envelope, body []byte) (api.Receipt, error)

func (s *endpoint) publish(w http.ResponseWriter, r *http.Request) error {
	return s.accept(w, r, node.MaxMessageSize, func(ctx context.Context, n *node.Node, e node.Envelope, body []byte) (api.Receipt, error) {
		seq, err := n.PublishWith(ctx, e, body)
		return api.Receipt{Seq: seq}, err
	})
}

func (s *endpoint) publishBatch(w http.ResponseWriter, r *http.Request) error {
	return s.accept(w, r, api.MaxBatchBody, func(ctx context.Context, n *node.Node, e node.Envelope, body []byte) (api.Receipt, error) {
		messages, err := api.SplitBatch(body)
		if err != nil {
			return api.Receipt{}, err
		}
		first, err := n.PublishWith(ctx, e, messages...)
		return api.Receipt{Seq: first, Count: len(messages)}, err
	})
}

func (s *endpoint) accept(w http.ResponseWriter, r *http.Request, limit int, publish publishFunc) error {
	p := parseParams(r, "topic", "timeout")
	envelope := parseEnvelope(p, r.Header)
	ctx, cancel := p.withTimeout(r.Context())
	defer cancel()
	if err := p.err; err != nil {
		return err
	}
	allowed := scopeOf(r)
	if err := allowed.checkTopic(envelope.Topic); err != nil {
		return err
	}
	answer, err := s.readAndPublish(ctx, w, r, envelope, limit, allowed.confine(publish))
	if errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, node.ErrUnknownOutcome) {
		return s.explainUnsent(p.values.Get("timeout"))
	}
	if err == nil {
		writeJSON(w, http.StatusOK, answer)
	}
	return err
}

func parseEnvelope(p *params, header http.Header) node.Envelope {
	p.once("topic")
	e := node.Envelope{Topic: p.values.Get("topic"), Key: header.Get(api.HeaderKey)}
	// An empty key usually comes from an unset variable. Accepting it would silently make the client's
	// retries unsafe.
	if keys := header.Values(api.HeaderKey); len(keys) > 1 || len(keys) == 1 && e.Key == "" {
		p.fail(errors.New(api.HeaderKey + " is empty or repeated; give one key, or leave the header out"))
	}
	p.fail(e.Validate())
	return e
}

// readAndPublish reads the request's body and publishes it. It publishes only if the body is complete and the
// client is still connected.
func (s *endpoint) readAndPublish(ctx context.Context, w http.ResponseWriter, r *http.Request, e node.Envelope, limit int, publish publishFunc) (api.Receipt, error) {
	body, release, err := s.bodies.read(ctx, w, r, limit)
	defer release()
	if err != nil {
		return api.Receipt{}, err
	}
	member, err := s.runningMember(ctx)
	if err != nil {
		return api.Receipt{}, err
	}
	if err := s.publishers.acquire(ctx, r); err != nil {
		return api.Receipt{}, err
	}
	// Do not publish for a client that has disconnected. It may since have found that its message was not
	// published, and sent the message again, so that it would be published twice. Checking ctx is not enough:
	// a request can wait in the socket's buffer after its client has gone, and ctx is then cancelled too late.
	if connlimit.Of(r).Gone() {
		return api.Receipt{}, context.Canceled
	}
	return publish(ctx, member, e, body)
}

// onDone is like [context.AfterFunc], but its stop also waits for f if f has started. A handler needs that,
// because f must not touch the connection after the handler has returned.
func onDone(ctx context.Context, f func()) (stop func()) {
	finished := make(chan struct{})
	prevent := context.AfterFunc(ctx, func() {
		defer close(finished)
		f()
	})
	return func() {
		if !prevent() {
			<-finished
		}
	}
}

func tooLarge(limit int64) error {
	return fmt.Errorf("%w: the limit is %s (%d bytes)", node.ErrTooLarge, display.Size(limit), limit)
}

// delivery answers once the node has delivered its own message with that seq.
func (s *endpoint) delivery(w http.ResponseWriter, r *http.Request) error {
	const want = "the seq that publishing returned"
	p := parseParams(r, "seq", "timeout")
	ctx, cancel := p.withTimeout(r.Context())
	defer cancel()
	seq := p.number("seq", want)
	if seq == 0 {
		p.reject("seq", want)
	}
	if p.err != nil {
		return p.err
	}
	member, err := s.runningMember(ctx)
	if err == nil {
		// Protect the connection from being dropped to make room for a new one. If too many are protected
		// already, the request goes on unprotected.
		s.awaiters.tryAcquire(r)
		err = member.AwaitDelivery(ctx, seq)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return s.explainUndelivered(seq, p.values.Get("timeout"))
	}
	if err == nil {
		writeJSON(w, http.StatusOK, api.Receipt{Seq: seq})
	}
	return err
}
