package client

import (
	"errors"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

// A call that fails with any of these had no effect.
var (
	// ErrNotRunning means that no node answers in the home, or at the URL.
	ErrNotRunning = api.ErrNotRunning
	// ErrStarting means that the node is opening its home, or has yet to join its group.
	ErrStarting = api.ErrStarting
	// ErrBusy means that the node has its limit of clients, so try again later.
	ErrBusy = api.ErrBusy
	// ErrUnauthorized means that the token is missing, wrong or removed.
	ErrUnauthorized = api.ErrUnauthorized
	// ErrForbidden means that the token lacks the right to a call.
	ErrForbidden = api.ErrForbidden
)

// ErrMalformedToken refuses a token that a header could not carry.
var ErrMalformedToken = errors.New("the token has a space, or a character that no token has; give just what 'bcrb-node token add' printed")

// IsTemporary reports whether err may pass by itself, as when the node restarts, is busy or
// is out of reach. Whether a publish had an effect is another question; see [node.ErrUnknownOutcome].
func IsTemporary(err error) bool {
	return api.IsAny(err, errLost, ErrBusy, api.ErrDropped, ErrNotRunning, ErrStarting, node.ErrClosed)
}

// IsApprovalRefused reports whether err shows that [Client.Approve] or [Client.Withdraw] had no effect.
// After any other error the node may have acted, which its status shows.
func IsApprovalRefused(err error) bool {
	return api.IsAny(err, api.ErrRefused, api.ErrBadRequest, errOldNode, ErrForbidden, ErrNotRunning, ErrStarting, node.ErrLeft, node.ErrProposalLost)
}

// StopCause returns what stopped the node, if err comes of its having failed, and otherwise "".
func StopCause(err error) string { return api.StopCause(err) }
