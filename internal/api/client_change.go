package api

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

var errOldNode = errors.New("the running node is of a release that cannot change members; restart it with this bcrb-node")

// Epochs lists the group's epochs, from the first.
func (c *Client) Epochs(ctx context.Context) ([]node.Epoch, error) {
	answer, err := askOfChange[epochsAnswer](ctx, c, http.MethodGet, "/v1/epochs", nil)
	return answer.Epochs, err
}

// Successor makes a proposal, which has no effect until it is approved.
func (c *Client) Successor(ctx context.Context, add []keys.Member, remove ...string) (*keys.Group, error) {
	request := changeRequest{Remove: remove}
	for _, m := range add {
		request.Add = append(request.Add, m.Lines()...)
	}
	body, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	return c.askForSuccessor(ctx, http.MethodPost, "/v1/successors", body)
}

// Proposal returns the proposal with that fingerprint, which has until patience ends
// to reach the node.
func (c *Client) Proposal(ctx context.Context, fingerprint string, patience time.Duration) (*keys.Group, error) {
	query := url.Values{"fingerprint": {fingerprint}, "timeout": {patience.String()}}
	return c.askForSuccessor(ctx, http.MethodGet, "/v1/proposal?"+query.Encode(), nil)
}

// Approve has the node back successor. It is safe to repeat, and certain to have had
// no effect if [IsRefusal] holds for its error.
func (c *Client) Approve(ctx context.Context, successor *keys.Group) error {
	_, err := askOfChange[successorAnswer](ctx, c, http.MethodPost, "/v1/approval", successor.Marshal())
	return err
}

// Withdraw has the node back nothing.
func (c *Client) Withdraw(ctx context.Context) error {
	_, err := askOfChange[struct{}](ctx, c, http.MethodDelete, "/v1/approval", nil)
	return err
}

// CopyWithout has the node's copying of history wait no longer for the named members.
func (c *Client) CopyWithout(ctx context.Context, names ...string) error {
	_, err := askJSON[struct{}](ctx, c, http.MethodPost, "/v1/copying?"+url.Values{"without": names}.Encode(), nil)
	if errors.Is(err, errNotFound) {
		return errors.New("the running node is of a release that cannot do that; restart it with this bcrb-node")
	}
	return err
}

// AwaitChange waits until the node has finished the epoch before successor, through
// any restarts of the node.
func (c *Client) AwaitChange(ctx context.Context, successor *keys.Group) error {
	for {
		_, err := askOfChange[successorAnswer](ctx, c, http.MethodPost, "/v1/outcome", successor.Marshal())
		if !IsPassing(err) {
			return err
		}
		select {
		case <-time.After(redialInterval):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// IsRefusal reports whether err shows that a change's request had no effect.
func IsRefusal(err error) bool {
	return isAny(err, errRefused, errBadRequest, errOldNode, ErrNotRunning, ErrStarting, node.ErrLeft, node.ErrProposalLost)
}

func (c *Client) askForSuccessor(ctx context.Context, method, target string, body []byte) (*keys.Group, error) {
	answer, err := askOfChange[successorAnswer](ctx, c, method, target, body)
	if err != nil {
		return nil, err
	}
	return keys.ParseGroup([]byte(answer.File))
}

func askOfChange[T any](ctx context.Context, c *Client, method, target string, body []byte) (T, error) {
	answer, err := askJSON[T](ctx, c, method, target, body)
	if errors.Is(err, errNotFound) {
		err = errOldNode
	}
	return answer, err
}
