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
	// ErrUnauthorized means that the token is missing, wrong, removed or expired.
	ErrUnauthorized = api.ErrUnauthorized
	// ErrForbidden means that the token does not have the right or the topic that the call needs.
	ErrForbidden = api.ErrForbidden
)

// ErrMalformedToken means that the token has a character that no token has, such as a space or a line break.
var ErrMalformedToken = errors.New("the token has a space, or a character that no token has; give just what 'bcrb-node token add' printed")

// IsTemporary reports whether the call may succeed later, for example because the node is restarting, busy or
// out of reach. It does not say whether a failed publish had an effect; see [node.ErrUnknownOutcome] for
// that.
func IsTemporary(err error) bool {
	return api.IsAny(err, errLost, ErrBusy, api.ErrDropped, ErrNotRunning, ErrStarting, node.ErrClosed, node.ErrTooFewSigners)
}

// IsApprovalRefused reports whether err shows that [Client.Approve] or [Client.Withdraw] had no effect. After
// any other error the node may have acted, so check its status.
func IsApprovalRefused(err error) bool {
	return api.IsAny(err, api.ErrRefused, api.ErrBadRequest, errOldNode, ErrForbidden, ErrNotRunning, ErrStarting, node.ErrLeft, node.ErrProposalLost, node.ErrReplica)
}

// StopCause returns the failure that stopped the node, if err reports one, and otherwise "".
func StopCause(err error) string { return api.StopCause(err) }
