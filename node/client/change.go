package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

var (
	errOldNode     = errors.New("the running node is of a release that cannot change members; restart it with this bcrb-node")
	errNoOrder     = errors.New("the running node is of a release that has only the causal order; restart it with this bcrb-node")
	errNoSuccessor = errors.New("the successor is nil; get one from Successor or Proposal")
)

// Epochs is [node.Node.Epochs].
func (c *Client) Epochs(ctx context.Context) ([]node.Epoch, error) {
	answer, err := askOfChange[api.EpochsAnswer](ctx, c, http.MethodGet, api.PathEpochs, nil)
	for i := range answer.Epochs {
		defaultToCausal(&answer.Epochs[i].Order)
	}
	return answer.Epochs, err
}

// defaultToCausal fills in an order that a node has left out, because its release has only the causal order.
func defaultToCausal(order *keys.Order) { *order = cmp.Or(*order, keys.CausalOrder) }

// Successor is [node.Node.Successor]. Like the other calls that change the members, it
// works only on the socket, and gets [ErrForbidden] over the network.
func (c *Client) Successor(ctx context.Context, add []keys.Member, remove ...string) (*keys.Group, error) {
	return c.successor(ctx, api.ChangeRequest{Remove: remove}, add)
}

// SuccessorWithOrder is [node.Node.SuccessorWithOrder].
func (c *Client) SuccessorWithOrder(ctx context.Context, order keys.Order, add []keys.Member, remove ...string) (*keys.Group, error) {
	g, err := c.successor(ctx, api.ChangeRequest{Remove: remove, Order: &order}, add)
	if errors.Is(err, api.ErrBadRequest) && strings.Contains(err.Error(), `unknown field "order"`) {
		err = errNoOrder
	}
	return g, err
}

func (c *Client) successor(ctx context.Context, request api.ChangeRequest, add []keys.Member) (*keys.Group, error) {
	for _, m := range add {
		request.Add = append(request.Add, m.Lines()...)
	}
	body, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	return c.askForSuccessor(ctx, http.MethodPost, api.PathSuccessors, body)
}

// Proposal is [node.Node.Proposal].
func (c *Client) Proposal(ctx context.Context, fingerprint string) (*keys.Group, error) {
	query := url.Values{"fingerprint": {fingerprint}}
	return c.askForSuccessor(ctx, http.MethodGet, api.PathProposal+"?"+query.Encode(), nil)
}

// Approve is [node.Node.Approve]. It is safe to repeat; see also [IsApprovalRefused].
func (c *Client) Approve(ctx context.Context, successor *keys.Group) error {
	if successor == nil {
		return errNoSuccessor
	}
	_, err := askOfChange[api.SuccessorAnswer](ctx, c, http.MethodPost, api.PathApproval, successor.Marshal())
	return err
}

// Withdraw is [node.Node.Withdraw].
func (c *Client) Withdraw(ctx context.Context) error {
	_, err := askOfChange[struct{}](ctx, c, http.MethodDelete, api.PathApproval, nil)
	return err
}

// CopyWithout is [node.Node.CopyWithout].
func (c *Client) CopyWithout(ctx context.Context, names ...string) error {
	_, err := askJSON[struct{}](ctx, c, http.MethodPost, api.PathCopying+"?"+url.Values{"without": names}.Encode(), nil)
	if errors.Is(err, api.ErrNotFound) {
		return errors.New("the running node is of a release that cannot do that; restart it with this bcrb-node")
	}
	return err
}

// AwaitChange is like [node.Node.AwaitChange]. It keeps waiting through restarts of the node.
func (c *Client) AwaitChange(ctx context.Context, successor *keys.Group) error {
	if successor == nil {
		return errNoSuccessor
	}
	for {
		_, err := askOfChange[api.SuccessorAnswer](ctx, c, http.MethodPost, api.PathOutcome, successor.Marshal())
		if !IsTemporary(err) {
			return err
		}
		if task.Sleep(ctx, redialInterval) != nil {
			return ctx.Err()
		}
	}
}

func (c *Client) askForSuccessor(ctx context.Context, method, target string, body []byte) (*keys.Group, error) {
	answer, err := askOfChange[api.SuccessorAnswer](ctx, c, method, target, body)
	if err != nil {
		return nil, err
	}
	return keys.ParseGroup([]byte(answer.File))
}

func askOfChange[T any](ctx context.Context, c *Client, method, target string, body []byte) (T, error) {
	answer, err := askJSON[T](ctx, c, method, target, body)
	if errors.Is(err, api.ErrNotFound) {
		err = errOldNode
	}
	return answer, err
}
