package server

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/home"
)

const (
	allowedHeaders = "Authorization, Content-Type, Idempotency-Key, Last-Event-ID, Cache-Control"

	preflightSeconds = "600"
)

var exposedHeaders = strings.Join(streamHeaders, ", ") + ", WWW-Authenticate, Retry-After"

// origins lists the web origins whose pages may call the API from a browser (CORS). Those pages still need a
// token.
type origins []string

func parseOrigins(given []string) (all origins, err error) {
	for _, text := range given {
		origin, err := home.ParseOrigin(text)
		if err != nil {
			return nil, err
		}
		all = append(all, origin)
	}
	return all, nil
}

// answer sets the CORS headers, which error responses need too. If r is a preflight request, it also answers
// r, and returns true.
func (o origins) answer(w http.ResponseWriter, r *http.Request) (done bool) {
	header, origin := w.Header(), r.Header.Get("Origin")
	header.Add("Vary", "Origin")
	allowed := origin != "" && (slices.Contains(o, origin) || slices.Contains(o, home.AnyOrigin))
	if allowed {
		header.Set("Access-Control-Allow-Origin", origin)
		header.Set("Access-Control-Expose-Headers", exposedHeaders)
	}
	if r.Method != http.MethodOptions || origin == "" || r.Header.Get("Access-Control-Request-Method") == "" {
		return false
	}
	// Close the connection after the answer. A preflight needs no token, and after each answer a connection is
	// safe for a while from being dropped for a new one. So a client without a token could otherwise hold a
	// connection for ever by repeating preflights.
	header.Set("Connection", "close")
	if !allowed {
		writeError(w, fmt.Errorf("%w: pages from %.80q may not call this node; its owner can allow that with --api-origin", api.ErrForbidden, origin))
		return true
	}
	header.Set("Access-Control-Allow-Methods", "GET, POST")
	header.Set("Access-Control-Allow-Headers", allowedHeaders)
	header.Set("Access-Control-Max-Age", preflightSeconds)
	w.WriteHeader(http.StatusNoContent)
	return true
}
