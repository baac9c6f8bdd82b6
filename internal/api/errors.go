// Package api is the HTTP interface on a running node's socket, and its client.
// docs/api.md describes the requests.
package api

import (
	"context"
	"errors"
	"net/http"

	"github.com/bcrb-net/bcrb/node"
)

// ErrNotRunning means that no node answers on the home's socket. The request
// that met it had no effect.
var ErrNotRunning = errors.New("no node is running")

var (
	errBadRequest = errors.New("bad request")
	errNotFound   = errors.New("not found")
	errMethod     = errors.New("method not allowed")
)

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
	{node.ErrClosed, "closed", http.StatusServiceUnavailable},
	{context.DeadlineExceeded, "timeout", http.StatusServiceUnavailable},
	{context.Canceled, "canceled", http.StatusServiceUnavailable},
	{errBadRequest, "bad_request", http.StatusBadRequest},
	{errNotFound, "not_found", http.StatusNotFound},
	{errMethod, "method_not_allowed", http.StatusMethodNotAllowed},
}

// failure is the body of every error response. As an error it matches the one
// that the node returned.
type failure struct {
	Message string `json:"error"`
	Code    string `json:"code"`
}

func newFailure(err error) (f *failure, status int) {
	for _, kind := range errorKinds {
		if errors.Is(err, kind.err) {
			return &failure{err.Error(), kind.code}, kind.status
		}
	}
	return &failure{err.Error(), "failed"}, http.StatusInternalServerError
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
