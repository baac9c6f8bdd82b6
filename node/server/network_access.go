package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/home"
)

// secretParam is the query parameter that carries the token for a browser's EventSource, which cannot set a
// header.
const secretParam = "access_token"

// anyToken, as the right that a route needs, means that every valid token may use the route.
const anyToken home.Right = ""

// rightsNeeded lists every route that is served on the network, with the right that it needs. All other
// routes are served only on the socket.
var rightsNeeded = map[string]home.Right{
	"GET " + api.PathStatus:    anyToken,
	"GET " + api.PathMessages:  home.Read,
	"GET " + api.PathProof:     home.Read,
	"GET " + api.PathEpochs:    home.Read,
	"POST " + api.PathMessages: home.Publish,
	"POST " + api.PathBatches:  home.Publish,
	"GET " + api.PathDelivery:  home.Publish,
}

var (
	errNoToken     = fmt.Errorf("%w: send a token as 'Authorization: Bearer SECRET'; the node's owner makes one with 'bcrb-node token add'", api.ErrUnauthorized)
	errSecretInURL = fmt.Errorf("%w: only GET /v1/messages takes %s; send the token as 'Authorization: Bearer SECRET'", api.ErrUnauthorized, secretParam)
)

// A missingRight is the error for a token that is valid, but lacks the right that the request needs.
type missingRight struct {
	token string
	right home.Right // empty if the request is allowed only on the socket
}

func (e missingRight) Error() string {
	if e.right == "" {
		return fmt.Sprintf("%v: no token may change the members; do that on the node's own socket", api.ErrForbidden)
	}
	return fmt.Sprintf("%v: the token %s lacks the right to %s; ask the node's owner for one made with --allow %[3]s", api.ErrForbidden, e.token, e.right)
}

func (missingRight) Unwrap() error { return api.ErrForbidden }

// challenge returns the WWW-Authenticate header of RFC 6750, or "" if err is not about a token.
func challenge(err error) string {
	const bearer = `Bearer realm="bcrb"`
	missing, isMissing := errors.AsType[missingRight](err)
	switch {
	case isMissing && missing.right != "":
		return fmt.Sprintf(`%s, error="insufficient_scope", scope="%s"`, bearer, missing.right)
	case isMissing, errors.Is(err, errOutOfScope):
		return bearer + `, error="insufficient_scope"`
	case api.IsAny(err, errNoToken, errSecretInURL): // no token was checked, so do not say invalid_token
		return bearer
	case errors.Is(err, api.ErrUnauthorized):
		return bearer + `, error="invalid_token"`
	}
	return ""
}

type requestKey struct{}

// ServeHTTP checks the request's token before it routes the request. Without a valid token, only a CORS
// preflight is answered, and no body is read.
func (n *network) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	setCommonHeaders(w.Header())
	if n.origins.answer(w, r) {
		return
	}
	secret, query, err := takeSecret(r)
	var p *authorizedRequest
	if err == nil {
		p, err = n.tokens.admit(r.Context(), secret)
	}
	if err != nil {
		log.Debugw("refused a request", "from", r.RemoteAddr, "err", err.Error())
		closeAfterAnswer(w)
		writeError(w, err)
		return
	}
	defer n.tokens.leave(p)
	connlimit.Of(r).Trust()
	r = r.Clone(context.WithValue(p.ctx, requestKey{}, p))
	r.URL.RawQuery = query
	r.RequestURI = r.URL.RequestURI()
	r.Header.Del("Authorization")
	n.routes.ServeHTTP(w, r)
}

// takeSecret returns the token's secret from the request's header or query. It also returns the query with
// any secret removed.
func takeSecret(r *http.Request) (secret, query string, err error) {
	var kept []string
	for pair := range strings.SplitSeq(r.URL.RawQuery, "&") {
		name, value, _ := strings.Cut(pair, "=")
		if name, _ = url.QueryUnescape(name); name == secretParam {
			secret, _ = url.QueryUnescape(value) // a malformed secret counts as none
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
	case routeMethod(r) != http.MethodGet || r.URL.Path != api.PathMessages:
		return "", "", errSecretInURL
	}
	return secret, query, nil
}

// guard wraps handle, so that it runs only if the request's token has the right for the route. If the token
// is removed or expires while handle runs, the request's error says so.
func (n *network) guard(handle handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		p := r.Context().Value(requestKey{}).(*authorizedRequest)
		right, served := rightsNeeded[routeMethod(r)+" "+r.Pattern]
		switch {
		case !served:
			return missingRight{token: p.token.Name}
		case right != anyToken && !slices.Contains(p.token.Rights, right):
			return missingRight{p.token.Name, right}
		case routeMethod(r) == http.MethodGet && r.ContentLength != 0:
			return fmt.Errorf("%w: a GET takes no body", api.ErrBadRequest)
		case right == home.Publish && !n.senders.tryAcquire(r):
			return fmt.Errorf("%w: the node has its limit of %d publishers over the network; try again", api.ErrBusy, cap(n.senders))
		}
		return p.explain(handle(w, r))
	}
}

// withoutDetail removes from an error the text that may name the owner's files and users, before the error
// goes to a client on the network. The client still gets the error code, and learns whether a failure has
// stopped the node.
func withoutDetail(err error) error {
	const seeLog = "its owner can find the cause in its log"
	f, _ := api.NewFailure(err)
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
