package server

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

// params parses a request's query parameters, and keeps an error if any of them is wrong. An empty value
// counts as absent.
type params struct {
	values url.Values
	err    error
}

// parseParams parses r's query, and refuses any parameter that is not in known. Otherwise a misspelt "from"
// would be ignored, and the client would get the whole history.
func parseParams(r *http.Request, known ...string) *params {
	values, err := url.ParseQuery(r.URL.RawQuery)
	p := &params{values: values}
	if err != nil {
		p.err = fmt.Errorf("%w: %w", api.ErrBadRequest, err)
	}
	for name := range values {
		if !slices.Contains(known, name) {
			p.err = fmt.Errorf("%w: unknown parameter %q; this request takes %s", api.ErrBadRequest, name, strings.Join(known, ", "))
		}
	}
	return p
}

func (p *params) fail(cause error) {
	if p.err == nil && cause != nil {
		p.err = fmt.Errorf("%w: %w", api.ErrBadRequest, cause)
	}
}

func (p *params) reject(name, want string) {
	p.fail(fmt.Errorf("%s is %q; give %s", name, p.values.Get(name), want))
}

func (p *params) has(name string) bool { return p.values.Get(name) != "" }

// once refuses a parameter that is given more than once, since all but its first value would be ignored.
func (p *params) once(names ...string) {
	for _, name := range names {
		if len(p.values[name]) > 1 {
			p.fail(fmt.Errorf("%s is given %d times; give it once", name, len(p.values[name])))
		}
	}
}

func (p *params) cursor(name, text string) (group string, c node.Cursor) {
	group, c, err := node.ParseGroupCursor(text)
	if err != nil {
		p.fail(fmt.Errorf("%s: %w", name, err))
	}
	return group, c
}

func parseParam[T any](p *params, name, want string, parse func(string) (T, error)) (value T) {
	if text := p.values.Get(name); text != "" {
		var err error
		if value, err = parse(text); err != nil {
			p.reject(name, want)
		}
	}
	return value
}

func (p *params) number(name, want string) uint64 {
	return parseParam(p, name, want, func(s string) (uint64, error) { return strconv.ParseUint(s, 10, 64) })
}

func (p *params) flag(name string) bool {
	return parseParam(p, name, "true or false", strconv.ParseBool)
}

// withTimeout applies the "timeout" parameter to ctx.
func (p *params) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	const want = "a duration such as 500ms or 10s"
	timeout := parseParam(p, "timeout", want, time.ParseDuration)
	if timeout < 0 {
		p.reject("timeout", want)
	}
	if timeout <= 0 {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, timeout)
}
