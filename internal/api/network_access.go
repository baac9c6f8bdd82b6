package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/home"
)

// secretParam carries the token for a browser's EventSource, which cannot set a header.
const secretParam = "access_token"

// anyToken stands for the right that every token has.
const anyToken home.Right = ""

// rightsNeeded lists all that the network serves. Any other route is the owner's alone.
var rightsNeeded = map[string]home.Right{
	"GET /v1/status":    anyToken,
	"GET /v1/messages":  home.Read,
	"GET /v1/epochs":    home.Read,
	"POST /v1/messages": home.Publish,
	"POST /v1/batches":  home.Publish,
	"GET /v1/delivery":  home.Publish,
}

var (
	errNoToken     = fmt.Errorf("%w: send a token as 'Authorization: Bearer SECRET'; the node's owner makes one with 'bcrb-node token add'", ErrUnauthorized)
	errSecretInURL = fmt.Errorf("%w: only GET /v1/messages takes %s; send the token as 'Authorization: Bearer SECRET'", ErrUnauthorized, secretParam)
)

// challenge is the WWW-Authenticate header of RFC 6750.
func challenge(err error) string {
	if errors.Is(err, errNoToken) {
		return `Bearer realm="bcrb"`
	}
	return `Bearer realm="bcrb", error="invalid_token"`
}

type passKey struct{}

// ServeHTTP lets only a preflight and the holder of a token go further than the header.
func (n *network) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	if n.origins.answer(w, r) {
		return
	}
	secret, query, err := takeSecret(r)
	var p *pass
	if err == nil {
		p, err = n.tokens.admit(r.Context(), secret)
	}
	if err != nil {
		log.Debugw("refused a request", "from", r.RemoteAddr, "err", err.Error())
		w.Header().Set("Connection", "close")
		writeError(w, err)
		return
	}
	defer n.tokens.leave(p)
	connlimit.Of(r).Trust()
	r = r.Clone(context.WithValue(p.ctx, passKey{}, p))
	r.URL.RawQuery = query
	r.RequestURI = r.URL.RequestURI()
	r.Header.Del("Authorization")
	n.routes.ServeHTTP(w, r)
}

// takeSecret returns the request's secret, and its query without any.
func takeSecret(r *http.Request) (secret, query string, err error) {
	var kept []string
	for pair := range strings.SplitSeq(r.URL.RawQuery, "&") {
		name, value, _ := strings.Cut(pair, "=")
		if name, _ = url.QueryUnescape(name); name == secretParam {
			secret, _ = url.QueryUnescape(value) // a malformed one counts as none
		} else {
			kept = append(kept, pair)
		}
	}
	query = strings.Join(kept, "&")
	scheme, bearer, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	switch {
	case strings.EqualFold(scheme, "Bearer") && bearer != "":
		return strings.TrimSpace(bearer), query, nil
	case secret == "":
		return "", "", errNoToken
	case r.Method != http.MethodGet || r.URL.Path != "/v1/messages":
		return "", "", errSecretInURL
	}
	return secret, query, nil
}

// guard runs handle for a token that has the right, and says so if its removal ends the request.
func (n *network) guard(handle handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		p := r.Context().Value(passKey{}).(*pass)
		right, served := rightsNeeded[r.Method+" "+r.Pattern]
		switch {
		case !served:
			return fmt.Errorf("%w: no token may change the members; do that on the node's own socket", ErrForbidden)
		case right != anyToken && !slices.Contains(p.token.Rights, right):
			return fmt.Errorf("%w: the token %s lacks the right to %s; ask the node's owner for one made with --allow %[3]s", ErrForbidden, p.token.Name, right)
		case r.Method == http.MethodGet && r.ContentLength != 0:
			return fmt.Errorf("%w: a GET takes no body", errBadRequest)
		case right == home.Publish && !n.senders.tryTake(r):
			return fmt.Errorf("%w: the node has its limit of %d publishers over the network; try again", ErrBusy, cap(n.senders))
		}
		return p.explain(handle(w, r))
	}
}

// withoutDetail keeps from the network what may name the owner's files and users. The
// code stays, and so does the fact that a failure has stopped the node.
func withoutDetail(err error) error {
	const seeLog = "its owner can find the cause in its log"
	f, _ := newFailure(err)
	switch {
	case f.Code == "unknown_outcome":
		f.Message, f.Cause = "the node stopped while storing the messages, which may yet be delivered; "+seeLog, ""
	case f.Cause != "":
		return stoppedBy(errors.New("it failed, and " + seeLog))
	case f.Code == "failed":
		f.Message = "the node could not answer; " + seeLog
	default:
		return err
	}
	log.Errorw("a request over the network failed", "err", err.Error())
	return f
}
