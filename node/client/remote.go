package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/home"
)

const (
	dialTimeout = 10 * time.Second // includes the TLS handshake

	// deadAfter is how long the other end may be silent before it counts as gone. A healthy connection is
	// never silent for so long, because the kernel sends keep-alive probes, and the node sends keep-alive
	// records on a stream.
	deadAfter = 45 * time.Second

	// keepIdle is how long an idle connection is kept. It is shorter than the idle timeouts of nodes and
	// proxies, so that the client closes the connection first. If the other end closed it just as a publish
	// was being sent, the outcome of that publish would be unknown.
	keepIdle = 2 * time.Second
	maxIdle  = 16
)

// An Option changes how [NewRemote] reaches a node.
type Option func(*settings)

type settings struct {
	tls       *tls.Config // nil for the system's roots
	plainHTTP bool
}

// WithTLS sets the TLS configuration for an https URL, for example to trust a private certificate authority.
func WithTLS(config *tls.Config) Option { return func(s *settings) { s.tls = config } }

// WithPlainHTTP allows an http URL that leads to another machine. Anyone on the network can then read the
// token and the messages.
func WithPlainHTTP() Option { return func(s *settings) { s.plainHTTP = true } }

type remote struct {
	url, address   string
	prefix, header string      // the path prefix and the header lines of every request
	tls            *tls.Config // nil for plain HTTP
	loopbackOnly   bool

	mu   sync.Mutex
	idle []*clientConn // the newest last
}

// NewRemote returns a client for the node at url. If a proxy serves the node under a path, include that path,
// as in https://example.org/bcrb. NewRemote does not connect yet.
func NewRemote(url, token string, opts ...Option) (*Client, error) {
	var config settings
	for _, opt := range opts {
		opt(&config)
	}
	u, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	r := &remote{url: u.String(), prefix: strings.TrimRight(u.EscapedPath(), "/"), header: "Host: " + u.Host + "\r\n"}
	if token = strings.TrimSpace(token); strings.ContainsFunc(token, func(c rune) bool { return c <= ' ' || c > '~' }) {
		return nil, ErrMalformedToken
	} else if token != "" {
		r.header += "Authorization: Bearer " + token + "\r\n"
	}
	port := "80"
	if u.Scheme == "https" {
		port, r.tls = "443", cmp.Or(config.tls, new(tls.Config)).Clone()
		r.tls.ServerName, r.tls.NextProtos = cmp.Or(r.tls.ServerName, u.Hostname()), []string{"http/1.1"}
		if r.tls.ClientSessionCache == nil {
			r.tls.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		}
	}
	r.address, r.loopbackOnly = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port)), r.tls == nil && !config.plainHTTP
	if r.loopbackOnly && !strings.EqualFold(u.Hostname(), "localhost") && !isLoopbackIP(u.Hostname()) {
		return nil, fmt.Errorf("%s: %w; %s", r.url, errPlainHTTP, home.DialTLSAdvice)
	}
	return newClient("", r), nil
}

// parseURL parses and checks a node's URL. Its errors do not quote the text, which may hold a secret.
func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, errors.New("the URL must look like https://HOST:PORT or http://127.0.0.1:PORT")
	case u.User != nil || u.RawQuery != "" || u.Fragment != "":
		return nil, errors.New("the URL must have no user, ? or #; the token is given apart from it")
	}
	if port, err := strconv.ParseUint(cmp.Or(u.Port(), "80"), 10, 16); err != nil || port == 0 {
		return nil, errors.New("the URL's port must be from 1 to 65535")
	}
	return u, nil
}

func isLoopbackIP(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback()
}

func (r *remote) connect(ctx context.Context) (*clientConn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	for conn := r.take(); conn != nil; conn = r.take() {
		if isReusable(conn.raw) {
			return conn, nil
		}
		conn.Close()
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	dialer := net.Dialer{KeepAlive: deadAfter / 3, Control: r.prepare}
	tcp, err := dialer.DialContext(ctx, "tcp", r.address)
	if err != nil {
		return nil, r.explain(err)
	}
	conn := &clientConn{Conn: tcp, raw: tcp.(*net.TCPConn), remote: r}
	if r.tls != nil {
		secured := tls.Client(tcp, r.tls)
		if err := secured.HandshakeContext(ctx); err != nil {
			conn.Close()
			return nil, r.explain(err)
		}
		conn.Conn = secured
	}
	return conn, nil
}

// prepare runs before each dial. If plain HTTP is allowed only on loopback, it checks that the resolved
// address is a loopback address, because even the name localhost may resolve to another machine.
func (r *remote) prepare(_, address string, socket syscall.RawConn) error {
	if host, _, _ := net.SplitHostPort(address); r.loopbackOnly && !isLoopbackIP(host) {
		return errPlainHTTP
	}
	return socket.Control(boundRetransmission)
}

// explain describes a failure to connect. Failures that may pass by themselves match ErrNotRunning. Those
// that waiting cannot mend, such as an untrusted certificate, do not.
func (r *remote) explain(err error) error {
	refused, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	if untrusted && len(refused.UnverifiedCertificates) > 0 {
		if text, valid := api.DescribeValidity(refused.UnverifiedCertificates, time.Now()); !valid {
			return fmt.Errorf("%s: %w; tell the node's owner: %s", r.url, err, text)
		}
	}
	switch {
	case plain:
		return fmt.Errorf("%s does not speak TLS; check the port, or use http://", r.url)
	case untrusted || errors.Is(err, errPlainHTTP):
		return fmt.Errorf("%s: %w", r.url, err)
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		err = op.Err
	}
	return &unreachableError{r.url, err.Error()}
}

// An unreachableError means that no node answers at a URL. It keeps only the text of its cause, so that a
// dial's timeout does not match context.DeadlineExceeded and look like the caller's own timeout.
type unreachableError struct{ url, cause string }

func (e *unreachableError) Error() string { return "no node answers at " + e.url + ": " + e.cause }
func (*unreachableError) Unwrap() error   { return ErrNotRunning }

func (r *remote) take() *clientConn {
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(r.idle) > 0 {
		conn := r.idle[len(r.idle)-1]
		if r.idle = r.idle[:len(r.idle)-1]; conn.expiry.Stop() {
			return conn
		}
	}
	return nil
}

func (r *remote) keep(conn *clientConn) {
	conn.reused, conn.clean = true, false
	_ = conn.SetDeadline(time.Time{})
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.idle) == maxIdle {
		conn.Close()
		return
	}
	r.idle = append(r.idle, conn)
	conn.expiry = time.AfterFunc(keepIdle, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.idle = slices.DeleteFunc(r.idle, func(c *clientConn) bool { return c == conn })
		conn.Close()
	})
}

func (r *remote) closeIdle() {
	for conn := r.take(); conn != nil; conn = r.take() {
		conn.Close()
	}
}

// errPlainHTTP refuses a URL that would show the token and the messages to the network.
var errPlainHTTP = errors.New("plain HTTP beyond this machine would expose the token and the messages")
