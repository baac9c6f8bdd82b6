package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/format/idempotency"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

// This file has what a scoped token may do and learn. Its expiry is in network_tokens.go.

// errOutOfScope is the error for a request about a topic that its token does not have.
var errOutOfScope = fmt.Errorf("%w: outside the token's topics", api.ErrForbidden)

// A scope holds the limits of one request. The zero scope limits nothing.
type scope struct{ home.Scope }

// scopeOf returns the scope of r's token. A request on the socket has the zero scope.
func scopeOf(r *http.Request) scope {
	if p, ok := r.Context().Value(requestKey{}).(*authorizedRequest); ok {
		return scope{p.token.Scope}
	}
	return scope{}
}

// limitsTopics reports whether any topic is outside the scope. That is not so for a scope that has only an
// expiry, or that has the pattern *.
func (s scope) limitsTopics() bool { return !s.Topics.Covers("*") }

// filter returns the patterns to read with, for a query that asks for the given ones. A query with no
// patterns gets those of the scope.
//
// A pattern that reaches outside the scope is refused, and not narrowed. Otherwise the reader would believe
// that it had all that it asked for, while its cursor moved past the rest.
func (s scope) filter(asked []string) ([]string, error) {
	if len(asked) == 0 && s.limitsTopics() {
		return slices.Clone(s.Topics), nil
	}
	for _, pattern := range asked {
		if !s.Topics.Covers(pattern) {
			return nil, fmt.Errorf("%w: it may read only %s, which does not cover %q; ask for those topics, or for a part of them",
				errOutOfScope, s.Topics.Describe(), pattern)
		}
	}
	return asked, nil
}

// checkTopic returns an error if a message on that topic is outside the scope. The error does not name the
// topic, so it may also be given for a stored message whose topic the client does not know.
func (s scope) checkTopic(name string) error {
	if !s.Topics.Selects(name) {
		return fmt.Errorf("%w: the message must be on %s", errOutOfScope, s.Topics.Describe())
	}
	return nil
}

// confine wraps publish so that the request's idempotency key counts only on its topic, if the scope limits
// the topics.
func (s scope) confine(publish publishFunc) publishFunc {
	if !s.limitsTopics() {
		return publish
	}
	return func(ctx context.Context, n *node.Node, e node.Envelope, body []byte) (api.Receipt, error) {
		given := e.Key
		if given != "" {
			e.Key = idempotency.OnTopic(e.Topic, given)
		}
		receipt, err := publish(ctx, n, e, body)
		if errors.Is(err, node.ErrKeyReused) { // the node's text has a key that the client has never seen
			err = fmt.Errorf("%w: %q stands for other bytes on this topic; give each message a key of its own", node.ErrKeyReused, given)
		}
		return receipt, err
	}
}

// redactReport returns the status as the scope's token may see it. For a scoped token it leaves out the
// addresses. It also leaves out all free text, because that may quote a network error or another member. It
// changes nothing that r shares with the caller.
func (s scope) redactReport(r api.Report) api.Report {
	if s.IsZero() {
		return r
	}
	r.Scope = &api.Scope{Expires: s.Expires.UTC()}
	if s.limitsTopics() {
		r.Scope.Topics = s.Topics
	}
	r.Notes = []string{fmt.Sprintf("this token works %s; it is shown no addresses, and no reasons for problems", s.Scope)}
	r.Addrs, r.Members, r.Proposals = []string{}, slices.Clone(r.Members), slices.Clone(r.Proposals)
	for i := range r.Members {
		m := &r.Members[i]
		m.Addr, m.Problem, m.LastFault = "", "", ""
	}
	for i, p := range r.Proposals {
		r.Proposals[i].WaitingFor = withoutReasons(p.WaitingFor)
	}
	if r.Replica != nil {
		r.Replica = new(*r.Replica)
		r.Replica.Sources = slices.Clone(r.Replica.Sources)
		for i := range r.Replica.Sources {
			source := &r.Replica.Sources[i]
			source.Name, source.Problem = fmt.Sprintf("source %d", i+1), ""
		}
	}
	if r.Ceremony != nil {
		r.Ceremony = new(*r.Ceremony)
		r.Ceremony.Waiting = withoutReasons(r.Ceremony.Waiting)
		if r.Ceremony.Change != "" {
			r.Ceremony.Change = "waiting for the change of members that lets this node in"
		}
	}
	return r
}

func withoutReasons(awaited []node.Awaited) []node.Awaited {
	names := make([]node.Awaited, len(awaited))
	for i, m := range awaited {
		names[i].Name = m.Name
	}
	return names
}

// addressFreeCodes lists the errors whose texts never quote a network error or another member, once they
// have been through withoutDetail. The text of a timeoutError is of that kind too.
var addressFreeCodes = []string{
	"bad_request", "busy", "closed", "dropped", "failed", "forbidden", "key_reused", "left", "message_lost", "method_not_allowed",
	"no_topics", "not_delivered", "not_found", "other_group", "other_origin", "pruned", "replica", "too_few_signers", "too_large",
	"unauthorized", "unknown_outcome",
}

// redactError returns err as the scope's token may see it. A scoped token always gets the error's code, but
// gets its text only if that is known to have no address.
func (s scope) redactError(err error) error {
	f, _ := api.NewFailure(err)
	if _, explained := errors.AsType[timeoutError](err); s.IsZero() || explained || slices.Contains(addressFreeCodes, f.Code) {
		return err
	}
	f.Message = fmt.Sprintf("%v; a scoped token is not told the details", f.Unwrap())
	return f
}
