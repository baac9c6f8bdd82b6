package client

import (
	"context"
	"errors"

	"github.com/bcrb-net/bcrb/keys"
)

var errNoSuccessor = errors.New("the successor is nil; get one from Successor or Proposal")

// Successor is [node.Node.Successor]. Like the other calls that change the members, it
// works only on the socket, and gets [ErrForbidden] over the network.
func (c *Client) Successor(ctx context.Context, add []keys.Member, remove ...string) (*keys.Group, error) {
	return c.api.Successor(ctx, add, remove...)
}

// Proposal is [node.Node.Proposal].
func (c *Client) Proposal(ctx context.Context, fingerprint string) (*keys.Group, error) {
	return c.api.Proposal(ctx, fingerprint, 0)
}

// Approve is [node.Node.Approve]. It is safe to repeat.
func (c *Client) Approve(ctx context.Context, successor *keys.Group) error {
	if successor == nil {
		return errNoSuccessor
	}
	return c.api.Approve(ctx, successor)
}

// Withdraw is [node.Node.Withdraw].
func (c *Client) Withdraw(ctx context.Context) error { return c.api.Withdraw(ctx) }

// AwaitChange is [node.Node.AwaitChange], and waits through restarts of the node.
func (c *Client) AwaitChange(ctx context.Context, successor *keys.Group) error {
	if successor == nil {
		return errNoSuccessor
	}
	return c.api.AwaitChange(ctx, successor)
}

// CopyWithout is [node.Node.CopyWithout].
func (c *Client) CopyWithout(ctx context.Context, names ...string) error {
	return c.api.CopyWithout(ctx, names...)
}
