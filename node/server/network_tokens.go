package server

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"maps"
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
	errTokenRemoved = fmt.Errorf("%w: the token was removed, or what it allows has changed; ask the node's owner for another", api.ErrUnauthorized)
	errTokenExpired = fmt.Errorf("%w: the token expired", api.ErrUnauthorized)
	errTokensBroken = errors.New("the node cannot read its tokens, and so admits nobody; 'bcrb-node token list' tells its owner why")
	errTokensBusy   = fmt.Errorf("%w: the node is short of descriptors or memory; try again", api.ErrBusy)
)

// A tokenTable checks requests against the home's token file, and tracks the requests in progress. It checks
// the file for each request, so a change takes effect as soon as it is on disk.
type tokenTable struct {
	mu       sync.Mutex
	file     home.TokenReader
	tokens   []home.Token // as last read; empty if the read failed
	problem  string       // the last failure that was logged
	requests map[*authorizedRequest]struct{}

	allowances map[home.TokenHash]*allowance // of the tokens that have been used
}

// An authorizedRequest is a request in progress that a token has admitted. Its context is cancelled if the
// token is removed or expires.
type authorizedRequest struct {
	token     home.Token
	allowance *allowance
	ctx       context.Context
	revoke    context.CancelCauseFunc
	expiry    *time.Timer // nil if the token never expires
	left      chan struct{}
}

func openTokenTable(dir string) (*tokenTable, error) {
	dir, err := home.Absolute(dir)
	if err != nil {
		return nil, err
	}
	t := &tokenTable{file: home.TokenReader{Dir: dir}, requests: make(map[*authorizedRequest]struct{}), allowances: map[home.TokenHash]*allowance{}}
	t.tokens, err = t.file.Read()
	return t, err
}

// admit checks a secret, and registers a request of its token. The caller must pass the result to leave when
// the request ends.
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
	token := t.tokens[i]
	if token.Scope.HasExpired(time.Now()) {
		return nil, expired(token)
	}
	if t.allowances[hash] == nil {
		t.allowances[hash] = newAllowance()
	}
	p := &authorizedRequest{token: token, allowance: t.allowances[hash], left: make(chan struct{})}
	p.ctx, p.revoke = context.WithCancelCause(ctx)
	if !token.Scope.Expires.IsZero() {
		// This is not a deadline of the context, which handlers would take for the request's own timeout.
		p.expiry = time.AfterFunc(time.Until(token.Scope.Expires), func() { p.revoke(expired(token)) })
	}
	t.requests[p] = struct{}{}
	return p, nil
}

func expired(token home.Token) error {
	return fmt.Errorf("%w at %s; ask the node's owner for another", errTokenExpired, home.FormatTokenTime(token.Scope.Expires))
}

func (t *tokenTable) leave(p *authorizedRequest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.requests, p)
	if p.expiry != nil {
		p.expiry.Stop()
	}
	p.revoke(nil)
	close(p.left)
}

// reload reads the token file, and revokes the requests whose token is gone or has other limits now. If the
// file cannot be read, it revokes all requests.
func (t *tokenTable) reload() error {
	tokens, err := t.file.Read()
	refusal := t.noteProblem(err)
	if slices.EqualFunc(tokens, t.tokens, sameGrant) {
		return refusal
	}
	t.tokens = tokens
	maps.DeleteFunc(t.allowances, func(hash home.TokenHash, _ *allowance) bool {
		return !slices.ContainsFunc(tokens, func(token home.Token) bool { return token.Hash == hash })
	})
	for p := range t.requests {
		if refusal != nil {
			p.revoke(refusal)
		} else if !slices.ContainsFunc(tokens, func(token home.Token) bool { return sameGrant(token, p.token) }) {
			p.revoke(errTokenRemoved)
		}
	}
	return refusal
}

// sameGrant reports whether two tokens have the same secret, rights and scope. It does not go by name,
// because a name may be removed and added again, with a new secret, between two reads of the file.
func sameGrant(a, b home.Token) bool {
	return a.Hash == b.Hash && slices.Equal(a.Rights, b.Rights) && a.Scope.Equal(b.Scope)
}

// noteProblem logs a failure to read the token file, unless it has just logged the same one. It returns the
// error for clients, or nil if err is nil.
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

// revoked reloads the token file, and returns the requests that are revoked but have not ended yet.
func (t *tokenTable) revoked(now time.Time) (ending []*authorizedRequest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	_ = t.reload() // reload logs a failure, and cancels each request with it
	for p := range t.requests {
		// The request's timer is late if the clock was set forward, or if the machine was suspended.
		if p.token.Scope.HasExpired(now) {
			p.revoke(expired(p.token))
		}
		if p.revocation() != nil {
			ending = append(ending, p)
		}
	}
	return ending
}

// poll reloads the token file at intervals. Usually "bcrb-node token remove" tells the node to reload. Polling
// also ends a removed token's requests if the file was edited by hand, or if that command was killed after it
// wrote the file.
func (t *tokenTable) poll(ctx context.Context, interval time.Duration) {
	for task.Sleep(ctx, interval) == nil {
		t.revoked(time.Now())
	}
}

// revocation returns why the request was revoked, or nil.
func (p *authorizedRequest) revocation() error {
	if cause := context.Cause(p.ctx); api.IsAny(cause, errTokenRemoved, errTokenExpired, errTokensBroken, errTokensBusy) {
		return cause
	}
	return nil
}

// explain replaces the error of a revoked request with the reason for the revocation. It never replaces
// node.ErrUnknownOutcome, because the client must learn that its messages may have been accepted.
func (p *authorizedRequest) explain(err error) error {
	if cause := p.revocation(); cause != nil && err != nil && !errors.Is(err, node.ErrUnknownOutcome) {
		return cause
	}
	return err
}

// applyTokens reloads the token file, and answers once all requests of removed tokens have ended.
func (s *endpoint) applyTokens(w http.ResponseWriter, r *http.Request) error {
	if n := s.network.Load(); n != nil {
		for _, p := range n.tokens.revoked(time.Now()) {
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
