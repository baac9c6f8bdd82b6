package api

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/bcrb-net/bcrb/node"
)

// ErrNotRunning means that no node answers on the home's socket, or at the URL. The request had no effect.
var ErrNotRunning = errors.New("no node is running")

// ErrStarting means that the node runs, but is opening its home or still joining
// its group. The request had no effect.
var ErrStarting = errors.New("the node is still starting")

var (
	// ErrUnauthorized means that a request over the network had no token, a wrong one or an expired one.
	ErrUnauthorized = errors.New("not authorized")
	// ErrForbidden means that the token is valid, but does not have the right or the topic that the request needs.
	ErrForbidden = errors.New("forbidden")
	// ErrBusy means that the node has reached one of its limits on clients, and cannot take the request now.
	ErrBusy = errors.New("too many clients")
)

// These are the API's other errors. ErrRefused means that the node refused a step in a change of members.
var (
	ErrDropped    = errors.New("connection dropped")
	ErrBadRequest = errors.New("bad request")
	ErrNotFound   = errors.New("not found")
	ErrMethod     = errors.New("method not allowed")
	ErrRefused    = errors.New("refused")
)

// IsAny reports whether err matches one of the kinds.
func IsAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

// ErrorKinds maps each Go error to its code and HTTP status, and back. An error may match several entries, and
// the first one is used. ErrUnknownOutcome must stay first: such an error also matches the error that caused
// it, and the client would otherwise get only the code of that cause.
var ErrorKinds = []struct {
	Err    error
	Code   string
	Status int
}{
	{node.ErrUnknownOutcome, "unknown_outcome", http.StatusInternalServerError},
	{node.ErrTooLarge, "too_large", http.StatusRequestEntityTooLarge},
	{node.ErrPruned, "pruned", http.StatusGone},
	{node.ErrNotDelivered, "not_delivered", http.StatusNotFound},
	{node.ErrTooFewSigners, "too_few_signers", http.StatusServiceUnavailable},
	{node.ErrOtherGroup, "other_group", http.StatusConflict},
	{node.ErrOtherOrigin, "other_origin", http.StatusConflict},
	{node.ErrKeyReused, "key_reused", http.StatusUnprocessableEntity},
	{node.ErrNoTopics, "no_topics", http.StatusConflict},
	{ErrUnauthorized, "unauthorized", http.StatusUnauthorized},
	{ErrForbidden, "forbidden", http.StatusForbidden},
	{node.ErrLeft, CodeLeft, http.StatusConflict},
	{node.ErrReplica, "replica", http.StatusConflict},
	{node.ErrMessageLost, "message_lost", http.StatusConflict},
	{node.ErrProposalLost, "proposal_lost", http.StatusConflict},
	{node.ErrClosed, "closed", http.StatusServiceUnavailable},
	{ErrStarting, "starting", http.StatusServiceUnavailable},
	{ErrBusy, "busy", http.StatusServiceUnavailable},
	{ErrDropped, "dropped", http.StatusRequestTimeout},
	{context.DeadlineExceeded, "timeout", http.StatusServiceUnavailable},
	{context.Canceled, "canceled", http.StatusServiceUnavailable},
	{ErrBadRequest, "bad_request", http.StatusBadRequest},
	{ErrNotFound, "not_found", http.StatusNotFound},
	{ErrMethod, "method_not_allowed", http.StatusMethodNotAllowed},
	{ErrRefused, "refused", http.StatusUnprocessableEntity},
}

// The error codes that other code refers to by name.
const (
	CodeLeft   = "left"
	CodeFailed = "failed" // for every error that ErrorKinds does not list
)

// A Failure is the body of every error response. It is also an error, and [errors.Is] matches it to the entry
// of ErrorKinds that has its code.
type Failure struct {
	Message string `json:"error"`
	Code    string `json:"code"`
	Cause   string `json:"cause,omitempty"` // what stopped the node, if it failed
}

// StopCause returns the failure that stopped the node, if err reports one, and otherwise "".
func StopCause(err error) string {
	if f, ok := errors.AsType[*Failure](err); ok {
		return f.Cause
	}
	if absent, ok := errors.AsType[*NotRunningError](err); ok {
		return absent.Cause
	}
	return ""
}

// A NotRunningError is an [ErrNotRunning] that names the home in which no node runs.
type NotRunningError struct {
	Dir   string
	Cause string // why the last run stopped, if that run left a note in the home
}

func (e *NotRunningError) Error() string {
	text := ErrNotRunning.Error() + " in " + e.Dir
	if e.Cause != "" {
		text += "; its last run stopped: " + e.Cause
	}
	return text
}

func (*NotRunningError) Unwrap() error { return ErrNotRunning }

// NewFailure returns the body and the status of the response that reports err.
func NewFailure(err error) (f *Failure, status int) {
	for _, kind := range ErrorKinds {
		if errors.Is(err, kind.Err) {
			return &Failure{err.Error(), kind.Code, StopCause(err)}, kind.Status
		}
	}
	return &Failure{Message: err.Error(), Code: CodeFailed}, http.StatusInternalServerError
}

// Status returns the HTTP status that goes with the failure's code, or 0 if the code is unknown.
func (f *Failure) Status() int {
	for _, kind := range ErrorKinds {
		if kind.Code == f.Code {
			return kind.Status
		}
	}
	if f.Code == CodeFailed {
		return http.StatusInternalServerError
	}
	return 0
}

func (f *Failure) Error() string { return f.Message }

func (f *Failure) Unwrap() error {
	for _, kind := range ErrorKinds {
		if kind.Code == f.Code {
			return kind.Err
		}
	}
	return nil
}
