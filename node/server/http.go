package server

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/internal/api"
)

// This file has what RFC 9110 asks of every route.

// retrySeconds is the Retry-After of a node that is starting, stopping or full.
const retrySeconds = "1"

// setCommonHeaders keeps caches from storing any answer. By default they may store even a 404 or a 410.
func setCommonHeaders(header http.Header) {
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
}

// routeMethod returns the method whose handler and right serve r. A HEAD is a GET, of
// whose answer the HTTP server sends only the header.
func routeMethod(r *http.Request) string {
	if r.Method == http.MethodHead {
		return http.MethodGet
	}
	return r.Method
}

// answerOther is the handler of every method that the path has none for.
func (m methods) answerOther(w http.ResponseWriter, r *http.Request) error {
	own := slices.Sorted(maps.Keys(m))
	allowed := slices.Clone(own)
	if m[http.MethodGet] != nil {
		allowed = append(allowed, http.MethodHead)
	}
	w.Header().Set("Allow", strings.Join(append(allowed, http.MethodOptions), ", "))
	if r.Method != http.MethodOptions {
		return fmt.Errorf("%w: %s takes %s", api.ErrMethod, r.URL.Path, strings.Join(own, ", "))
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
