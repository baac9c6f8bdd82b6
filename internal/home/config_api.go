package home

import (
	"fmt"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
	"unicode"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// AnyOrigin, as an entry of [API.Origins], lets the web pages of every site call the API.
const AnyOrigin = "*"

// API holds the settings for serving the HTTP API over the network.
type API struct {
	Addr              string // HOST:PORT; empty means that it is not served
	CertFile, KeyFile string
	PlainHTTP         bool // allows serving without TLS on other addresses than loopback
	Origins           []string
}

// Within returns a copy of a in which relative paths are resolved against dir.
func (a API) Within(dir string) API {
	for _, path := range []*string{&a.CertFile, &a.KeyFile} {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(dir, *path)
		}
	}
	return a
}

// api checks each of the API's settings by itself. It does not check that they fit together, because flags
// may supply or replace some of them.
func (f configFile) api() (a API, err error) {
	a = API{CertFile: textfile.Trim(f.APICert), KeyFile: textfile.Trim(f.APIKey), PlainHTTP: f.APIPlainHTTP}
	if f.API != "" {
		if a.Addr, err = ParseHostPort(f.API, APIExample); err != nil {
			return API{}, fmt.Errorf("api: %w", err)
		}
	}
	for i, text := range f.APIOrigins {
		origin, err := ParseOrigin(text)
		if err != nil {
			return API{}, fmt.Errorf("api_origins, entry %d: %w", i+1, err)
		}
		a.Origins = append(a.Origins, origin)
	}
	return a, nil
}

// ParseOrigin returns a web origin as browsers spell it, or [AnyOrigin].
func ParseOrigin(s string) (string, error) {
	text := strings.ToLower(textfile.Trim(s))
	switch {
	case text == AnyOrigin:
		return text, nil
	case text == "null" || strings.HasPrefix(text, "file:"):
		return "", fmt.Errorf(`%.80q stands for a page without an origin, which any site can make; serve the page over HTTP, or admit all with "*"`, s)
	case strings.Contains(text, "*"):
		return "", fmt.Errorf(`%.80q is a pattern; list each origin, or admit all with "*"`, s)
	case strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII }):
		return "", fmt.Errorf("%.80q is not ASCII; write its host as browsers send it, with xn--", s)
	}
	notOne := fmt.Errorf(`%.80q is not an origin; write one like "https://app.example.org" or "http://localhost:8000", with no path`, s)
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || strings.ContainsAny(u.Host, `,;"<>`) || strings.TrimSuffix(text, "/") != u.Scheme+"://"+u.Host {
		return "", notOne
	}
	origin := u.Scheme + "://" + strings.TrimSuffix(u.Host, ":"+u.Port())
	if u.Port() == "" {
		return origin, nil
	}
	port, err := strconv.ParseUint(u.Port(), 10, 16)
	switch {
	case err != nil:
		return "", notOne
	case u.Scheme == "http" && port == 80, u.Scheme == "https" && port == 443:
		return origin, nil
	}
	return fmt.Sprint(origin, ":", port), nil
}
