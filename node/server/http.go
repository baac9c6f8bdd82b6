package server

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/internal/api"
)

// This file has the parts of HTTP (RFC 9110) that all routes share: common headers, HEAD and OPTIONS.

// retrySeconds is the Retry-After of a node that is starting, stopping or full.
const retrySeconds = "1"

// setCommonHeaders sets the headers of every answer. It forbids caching, because by default a cache may store
// even a 404 or a 410.
func setCommonHeaders(header http.Header) {
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
}

// routeMethod returns the HTTP method under which to look up r's handler, and the right that r's token needs.
// HEAD is handled as GET, and the HTTP server then sends only the header of the answer.
func routeMethod(r *http.Request) string {
	if r.Method == http.MethodHead {
		return http.MethodGet
	}
	return r.Method
}

// answerOther handles every method that has no handler on this path. It answers OPTIONS, and refuses the
// others.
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
