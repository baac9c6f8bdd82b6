// Package api is the HTTP interface on a running node's socket, and its client.
// docs/api.md describes the requests.
package api

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/bcrb-net/bcrb/node"
)

// ErrNotRunning means that no node answers on the home's socket, or at the URL. The
// request that met it had no effect.
var ErrNotRunning = errors.New("no node is running")

// ErrStarting means that the node runs, but is opening its home or still joining
// its group. The request had no effect.
var ErrStarting = errors.New("the node is still starting")

var (
	// ErrUnauthorized means that a request over the network had no token, or a wrong one.
	ErrUnauthorized = errors.New("not authorized")
	// ErrForbidden means that a token lacks the right to a request.
	ErrForbidden = errors.New("forbidden")
	// ErrBusy means that the node has no room for a request just now.
	ErrBusy = errors.New("too many clients")
)

var (
	errDropped    = errors.New("connection dropped")
	errBadRequest = errors.New("bad request")
	errNotFound   = errors.New("not found")
	errMethod     = errors.New("method not allowed")
	errRefused    = errors.New("refused")
)

// A refusal is the node's no to a step in a change of members, in its own words.
type refusal struct{ error }

func (r refusal) Unwrap() []error { return []error{r.error, errRefused} }

func isAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

// errorKinds maps errors to their form on the wire and back. The first match
// wins, so that no other cause can hide an unknown outcome.
var errorKinds = []struct {
	err    error
	code   string
	status int
}{
	{node.ErrUnknownOutcome, "unknown_outcome", http.StatusInternalServerError},
	{node.ErrTooLarge, "too_large", http.StatusRequestEntityTooLarge},
	{node.ErrPruned, "pruned", http.StatusGone},
	{node.ErrOtherGroup, "other_group", http.StatusConflict},
	{node.ErrOtherOrigin, "other_origin", http.StatusConflict},
	{node.ErrKeyReused, "key_reused", http.StatusUnprocessableEntity},
	{node.ErrNoTopics, "no_topics", http.StatusConflict},
	{ErrUnauthorized, "unauthorized", http.StatusUnauthorized},
	{ErrForbidden, "forbidden", http.StatusForbidden},
	{node.ErrLeft, codeLeft, http.StatusConflict},
	{node.ErrMessageLost, "message_lost", http.StatusConflict},
	{node.ErrProposalLost, "proposal_lost", http.StatusConflict},
	{node.ErrClosed, "closed", http.StatusServiceUnavailable},
	{ErrStarting, "starting", http.StatusServiceUnavailable},
	{ErrBusy, "busy", http.StatusServiceUnavailable},
	{errDropped, "dropped", http.StatusRequestTimeout},
	{context.DeadlineExceeded, "timeout", http.StatusServiceUnavailable},
	{context.Canceled, "canceled", http.StatusServiceUnavailable},
	{errBadRequest, "bad_request", http.StatusBadRequest},
	{errNotFound, "not_found", http.StatusNotFound},
	{errMethod, "method_not_allowed", http.StatusMethodNotAllowed},
	{errRefused, "refused", http.StatusUnprocessableEntity},
}

const (
	codeLeft   = "left"
	codeFailed = "failed" // for every error of no known kind
)

// failure is the body of every error response. As an error it matches the one
// that the node returned.
type failure struct {
	Message string `json:"error"`
	Code    string `json:"code"`
	Cause   string `json:"cause,omitempty"` // what stopped the node, if it failed
}

// stoppedBy returns the answer of a node that has stopped for that cause.
func stoppedBy(cause error) error {
	if errors.Is(cause, node.ErrClosed) {
		return node.ErrClosed
	}
	return &failure{Message: "the node stopped: " + cause.Error(), Code: "closed", Cause: cause.Error()}
}

// StopCause returns what stopped the node, if err comes of its having failed.
func StopCause(err error) string {
	if f, ok := errors.AsType[*failure](err); ok {
		return f.Cause
	}
	if absent, ok := errors.AsType[*notRunningError](err); ok {
		return absent.cause
	}
	return ""
}

type notRunningError struct {
	dir   string
	cause string // from the home's stop note
}

func (e *notRunningError) Error() string {
	text := ErrNotRunning.Error() + " in " + e.dir
	if e.cause != "" {
		text += "; its last run stopped: " + e.cause
	}
	return text
}

func (*notRunningError) Unwrap() error { return ErrNotRunning }

func newFailure(err error) (f *failure, status int) {
	for _, kind := range errorKinds {
		if errors.Is(err, kind.err) {
			return &failure{err.Error(), kind.code, StopCause(err)}, kind.status
		}
	}
	return &failure{Message: err.Error(), Code: codeFailed}, http.StatusInternalServerError
}

// status returns the one that goes with the code, or 0 if that is unknown.
func (f *failure) status() int {
	for _, kind := range errorKinds {
		if kind.code == f.Code {
			return kind.status
		}
	}
	if f.Code == codeFailed {
		return http.StatusInternalServerError
	}
	return 0
}

func (f *failure) Error() string { return f.Message }

func (f *failure) Unwrap() error {
	for _, kind := range errorKinds {
		if kind.code == f.Code {
			return kind.err
		}
	}
	return nil
}
