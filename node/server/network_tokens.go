package server

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

var (
	errWrongToken   = fmt.Errorf("%w: this node has no such token, or no longer; each member has its own, which its owner makes with 'bcrb-node token add'", api.ErrUnauthorized)
	errTokenRemoved = fmt.Errorf("%w: the token was removed, or lost a right; ask the node's owner for another", api.ErrUnauthorized)
	errTokensBroken = errors.New("the node cannot read its tokens, and so admits nobody; 'bcrb-node token list' tells its owner why")
	errTokensBusy   = fmt.Errorf("%w: the node is short of descriptors or memory; try again", api.ErrBusy)
)

// A tokenTable holds requests to the home's token file. It reads the file for each
// one, so that a change counts from the moment that it is on disk.
type tokenTable struct {
	mu       sync.Mutex
	file     home.TokenReader
	tokens   []home.Token // as last read; none if that failed
	problem  string       // the last failure that was logged
	requests map[*authorizedRequest]struct{}
}

// A authorizedRequest is a request in progress. Its context ends when its token does.
type authorizedRequest struct {
	token  home.Token
	ctx    context.Context
	revoke context.CancelCauseFunc
	left   chan struct{}
}

func openTokenTable(dir string) (*tokenTable, error) {
	dir, err := home.Absolute(dir)
	if err != nil {
		return nil, err
	}
	t := &tokenTable{file: home.TokenReader{Dir: dir}, requests: make(map[*authorizedRequest]struct{})}
	t.tokens, err = t.file.Read()
	return t, err
}

// admit returns the pass for a secret, to be given back to leave.
func (t *tokenTable) admit(ctx context.Context, secret string) (*authorizedRequest, error) {
	hash := home.HashSecret(secret)
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.reload(); err != nil {
		return nil, err
	}
	i := slices.IndexFunc(t.tokens, func(token home.Token) bool { return subtle.ConstantTimeCompare(token.Hash[:], hash[:]) == 1 })
	if i < 0 {
		return nil, errWrongToken
	}
	p := &authorizedRequest{token: t.tokens[i], left: make(chan struct{})}
	p.ctx, p.revoke = context.WithCancelCause(ctx)
	t.requests[p] = struct{}{}
	return p, nil
}

func (t *tokenTable) leave(p *authorizedRequest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.requests, p)
	p.revoke(nil)
	close(p.left)
}

// reload revokes the passes that the file no longer bears out: all, if it cannot be read.
func (t *tokenTable) reload() error {
	tokens, err := t.file.Read()
	refusal := t.noteProblem(err)
	if slices.EqualFunc(tokens, t.tokens, sameGrant) {
		return refusal
	}
	t.tokens = tokens
	for p := range t.requests {
		if refusal != nil {
			p.revoke(refusal)
		} else if !slices.ContainsFunc(tokens, func(token home.Token) bool { return sameGrant(token, p.token) }) {
			p.revoke(errTokenRemoved)
		}
	}
	return refusal
}

// sameGrant goes by the secret, since a name may be removed and added again between two looks.
func sameGrant(a, b home.Token) bool { return a.Hash == b.Hash && slices.Equal(a.Rights, b.Rights) }

// noteProblem logs a failure to read the file once, and returns what clients are told of it.
func (t *tokenTable) noteProblem(err error) error {
	if err == nil {
		t.problem = ""
		return nil
	}
	if err.Error() != t.problem {
		t.problem = err.Error()
		log.Errorw("the API refuses every request over the network", "err", t.problem)
	}
	if osfile.IsTransient(err) {
		return errTokensBusy
	}
	return errTokensBroken
}

// revoked reloads, and returns the passes whose requests have yet to end because of that or an earlier one.
func (t *tokenTable) revoked() (ending []*authorizedRequest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	_ = t.reload() // logged, and the cause of each pass
	for p := range t.requests {
		if p.revocation() != nil {
			ending = append(ending, p)
		}
	}
	return ending
}

// poll catches a file that was changed by hand, or by a command that was then killed.
func (t *tokenTable) poll(ctx context.Context, interval time.Duration) {
	for task.Sleep(ctx, interval) == nil {
		t.revoked()
	}
}

// revocation returns why the pass was revoked, or nil.
func (p *authorizedRequest) revocation() error {
	if cause := context.Cause(p.ctx); api.IsAny(cause, errTokenRemoved, errTokensBroken, errTokensBusy) {
		return cause
	}
	return nil
}

// explain replaces an error that comes of revoking the pass with the reason for that.
func (p *authorizedRequest) explain(err error) error {
	if cause := p.revocation(); cause != nil && err != nil && !errors.Is(err, node.ErrUnknownOutcome) {
		return cause
	}
	return err
}

// applyTokens answers once no request runs under a token that is gone.
func (s *endpoint) applyTokens(w http.ResponseWriter, r *http.Request) error {
	if n := s.network.Load(); n != nil {
		for _, p := range n.tokens.revoked() {
			select {
			case <-p.left:
			case <-r.Context().Done():
				return context.Cause(r.Context())
			}
		}
	}
	writeJSON(w, http.StatusOK, struct{}{})
	return nil
}
