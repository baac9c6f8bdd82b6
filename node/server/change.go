package server

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

func answerWithoutFile(g *keys.Group) api.SuccessorAnswer {
	return api.SuccessorAnswer{Fingerprint: g.Fingerprint(), Epoch: g.Epoch()}
}

func answerWithFile(g *keys.Group) api.SuccessorAnswer {
	answer := answerWithoutFile(g)
	answer.File = string(g.Marshal())
	return answer
}

// A changeCall holds what a handler needs for one request about the group's members. Its node is running.
type changeCall struct {
	node   *node.Node // nil at a replica, which gets only the requests that read
	served served
	params *params
	body   []byte
}

// handleChange returns the handler for a request about the group's members. The handler parses the parameters,
// reads the body, waits for the node to open, and then calls answer and sends its result as JSON. known lists
// the request's parameters, besides "timeout", which all of them take.
func handleChange[T any](s *endpoint, answer func(context.Context, changeCall) (T, error), known ...string) handler {
	known = append(known, "timeout")
	return func(w http.ResponseWriter, r *http.Request) error {
		p := parseParams(r, known...)
		ctx, cancel := p.withTimeout(r.Context())
		defer cancel()
		if p.err != nil {
			return p.err
		}
		body, release, err := s.bodies.read(ctx, w, r, textfile.MaxSize)
		// The request may wait for days. So copy the body, and give its share of the memory budget back to the
		// publishers at once.
		body = bytes.Clone(body)
		release()
		if err != nil {
			return err
		}
		now, err := s.running(ctx)
		if err != nil {
			return err
		}
		if now.member == nil && r.Pattern != api.PathEpochs {
			return node.ErrReplica
		}
		// Protect the connection from being dropped to make room for a new one. If too many are protected
		// already, the request goes on unprotected.
		s.awaiters.tryAcquire(r)
		result, err := answer(ctx, changeCall{now.member, now.node, p, body})
		if err == nil {
			writeJSON(w, http.StatusOK, result)
		}
		return err
	}
}

func (c changeCall) successor() (*keys.Group, error) {
	g, err := keys.ParseGroup(c.body)
	if err != nil {
		return nil, fmt.Errorf("%w: the body must be a successor's file: %w", api.ErrBadRequest, err)
	}
	return g, nil
}

func listEpochs(_ context.Context, c changeCall) (api.EpochsAnswer, error) {
	return api.EpochsAnswer{Epochs: c.served.Epochs()}, nil
}

func makeSuccessor(_ context.Context, c changeCall) (api.SuccessorAnswer, error) {
	request, add, err := parseChange(c.body)
	if err != nil {
		return api.SuccessorAnswer{}, fmt.Errorf("%w: %w", api.ErrBadRequest, err)
	}
	var g *keys.Group
	if request.Order == nil {
		g, err = c.node.Successor(add, request.Remove...)
	} else {
		g, err = c.node.SuccessorWithOrder(*request.Order, add, request.Remove...)
	}
	if err != nil {
		return api.SuccessorAnswer{}, refusal{err}
	}
	return answerWithFile(g), nil
}

// parseChange parses the body of POST /v1/successors. It is strict, because ignoring any part of the body
// would propose another change than the client meant.
func parseChange(body []byte) (request *api.ChangeRequest, add []keys.Member, err error) {
	const want = `give one JSON object, such as {"add":["LINE"],"remove":["NAME"]}`
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&request); err != nil {
		return nil, nil, fmt.Errorf("%w; %s", err, want)
	}
	if request == nil || len(bytes.TrimSpace(body[decoder.InputOffset():])) > 0 {
		return nil, nil, errors.New(want)
	}
	if request.Order != nil {
		if err := request.Order.Check(); err != nil {
			return nil, nil, err
		}
	}
	for i, lines := range request.Add {
		members, err := keys.ParseMembers([]byte(lines))
		if err == nil && len(members) == 0 {
			err = errors.New("it has no member's line")
		}
		if err != nil {
			return nil, nil, fmt.Errorf("entry %d of add: %w", i+1, err)
		}
	}
	// Parsing all lines together merges the addresses of each member.
	add, err = keys.ParseMembers([]byte(strings.Join(request.Add, "\n")))
	return request, add, err
}

func findProposal(ctx context.Context, c changeCall) (api.SuccessorAnswer, error) {
	g, err := c.node.Proposal(ctx, c.params.values.Get("fingerprint"))
	if errors.Is(err, context.DeadlineExceeded) { // leave out "context deadline exceeded", which tells the user nothing
		err = timeoutError(strings.TrimSuffix(err.Error(), ": "+context.DeadlineExceeded.Error()))
	}
	if err != nil {
		return api.SuccessorAnswer{}, refusal{err}
	}
	return answerWithFile(g), nil
}

func approve(ctx context.Context, c changeCall) (api.SuccessorAnswer, error) {
	g, err := c.successor()
	if err != nil {
		return api.SuccessorAnswer{}, err
	}
	if err := c.node.Approve(ctx, g); err != nil {
		return api.SuccessorAnswer{}, refusal{err}
	}
	return answerWithoutFile(g), nil
}

func withdraw(ctx context.Context, c changeCall) (struct{}, error) {
	if err := c.node.Withdraw(ctx); err != nil {
		return struct{}{}, refusal{err}
	}
	return struct{}{}, nil
}

// copyWithout takes one member's name from each "without" parameter.
func copyWithout(ctx context.Context, c changeCall) (struct{}, error) {
	if err := c.node.CopyWithout(ctx, c.params.values["without"]...); err != nil {
		return struct{}{}, refusal{err}
	}
	return struct{}{}, nil
}

func awaitOutcome(ctx context.Context, c changeCall) (api.SuccessorAnswer, error) {
	g, err := c.successor()
	if err != nil {
		return api.SuccessorAnswer{}, err
	}
	err = c.node.AwaitChange(ctx, g)
	if errors.Is(err, context.DeadlineExceeded) {
		return api.SuccessorAnswer{}, timeoutError(fmt.Sprintf("the change was not made within %s; the status says what it waits for", c.params.values.Get("timeout")))
	}
	if err != nil {
		return api.SuccessorAnswer{}, refusal{err}
	}
	return answerWithoutFile(g), nil
}

// A refusal wraps the error with which the node refused a step in a change of members, so that the error also
// matches api.ErrRefused.
type refusal struct{ error }

func (r refusal) Unwrap() []error { return []error{r.error, api.ErrRefused} }
