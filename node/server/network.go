package server

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	stdlog "log"
	"net"
	"net/http"
	"path/filepath"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/home"
)

var log = logging.Logger("bcrb/api")

// errPlainHTTP means that the API would be served on an address other than loopback, without TLS and without
// Network.PlainHTTP.
var errPlainHTTP = errors.New("tokens and messages would cross the network unencrypted")

// The network's clients may use an eighth of the process's file descriptors, up to maxRemoteConnections.
const (
	remoteDescriptorParts = 8
	maxRemoteConnections  = 1024
	remoteBodyBudget      = 16 << 20
)

// networkLimits limits the connections that clients on the network can hold, and for how long.
type networkLimits struct {
	connections int
	grace       time.Duration // how long a connection is safe from being dropped for a new one; a few round trips
	request     time.Duration // for the TLS handshake, and again for a request's header
	body        time.Duration // for a whole body
	idle        time.Duration // between requests
	stall       time.Duration // for a reader that reads nothing, and for a dead peer
	tokenPoll   time.Duration // between checks of the token file, the certificate and its key
	discard     connlimit.DiscardLimits
}

func defaultLimits() networkLimits {
	return networkLimits{
		connections: connlimit.Share(remoteDescriptorParts, maxRemoteConnections),
		grace:       time.Second, request: 10 * time.Second, body: 2 * time.Minute, idle: idleTimeout, stall: time.Minute, tokenPoll: time.Second,
		discard: defaultDiscard,
	}
}

// A network serves the API over TCP, to clients that have a token.
type network struct {
	endpoint  *endpoint
	routes    http.Handler
	tokens    *tokenTable
	origins   origins
	url       string
	pair      *keyPair // nil without TLS
	tokenFile string
	// senders protects the connection of every request that needs the right to publish, from the moment that
	// its header is read. Such a client must learn whether its messages were accepted. But a connection that
	// is dropped to make room gets no answer here, because package connlimit, which drops it, works below TLS
	// and cannot write one.
	senders    semaphore
	close      func() error
	unregister func() // unregisters the metrics
}

// A listenFunc is [connlimit.ListenTCP], except in the tests that run in virtual time.
type listenFunc func(address string, stallTimeout time.Duration) (net.Listener, error)

// listenNetwork starts serving over TCP as well, to clients that have a token of the home dir. It returns the
// URL. It may be called only once, and not after close.
func (s *endpoint) listenNetwork(dir string, config Network, limits networkLimits, listen listenFunc) (url string, err error) {
	n := &network{senders: make(semaphore, limits.connections*3/8), unregister: func() {}}
	if n.origins, err = parseOrigins(config.Origins); err != nil {
		return "", err
	}
	if n.tokens, err = openTokenTable(dir); err != nil {
		return "", err
	}
	if n.pair, err = openKeyPair(config.CertFile, config.KeyFile); err != nil {
		return "", err
	}
	listener, url, err := bind(config, n.pair != nil, limits.stall, listen)
	if err != nil {
		return "", err
	}
	n.url, n.tokenFile = url, filepath.Join(n.tokens.file.Dir, home.TokensFile)
	bodies := newMemoryBudget(remoteBodyBudget)
	bodies.longest = limits.body
	n.endpoint = newEndpoint(s.sharedState, limits.connections, bodies)
	n.endpoint.remote = true
	n.routes = n.endpoint.routes()
	start := n.prepare(listener, limits)
	s.network.Store(n)
	start()
	return url, nil
}

// bind listens on the configured address, and returns the API's URL. Without TLS or config.PlainHTTP, the
// address must be a loopback address. bind checks that only after binding, because a host name may resolve to
// any address.
func bind(config Network, secure bool, stallTimeout time.Duration, listen listenFunc) (listener net.Listener, url string, err error) {
	address, err := home.ParseHostPort(config.Addr, home.APIExample)
	if err != nil {
		return nil, "", fmt.Errorf("the API's address: %w", err)
	}
	if listener, err = listen(address, stallTimeout); err != nil {
		return nil, "", err
	}
	bound := listener.Addr().(*net.TCPAddr)
	if !secure && !config.PlainHTTP && !bound.IP.IsLoopback() {
		listener.Close()
		return nil, "", fmt.Errorf("%s is not a loopback address, so %w; %s", address, errPlainHTTP, home.ServeTLSAdvice)
	}
	host, _, _ := net.SplitHostPort(address) // keep a host name in the URL, since the certificate is for that name
	if host == "" {
		host = bound.IP.String()
	}
	scheme := "http://"
	if secure {
		scheme = "https://"
	}
	return listener, scheme + net.JoinHostPort(host, fmt.Sprint(bound.Port)), nil
}

// prepare sets up the HTTP server and n.close. It returns the function that starts serving.
func (n *network) prepare(listener net.Listener, limits networkLimits) (start func()) {
	stopping := n.endpoint.stopping
	web := &http.Server{
		Handler:     n,
		BaseContext: func(net.Listener) context.Context { return stopping },
		// ReadTimeout also limits the TLS handshake. Uploads set their own deadline, and the HTTP server
		// removes the deadline once the body is read.
		ReadTimeout:                  limits.request,
		IdleTimeout:                  limits.idle,
		MaxHeaderBytes:               maxHeader,
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     stdlog.New(serverLog{}, "", 0),
		Protocols:                    new(http.Protocols),
	}
	// HTTP/2 stays off. All limits here count connections, and HTTP/2 lets one connection carry any number of
	// requests.
	web.Protocols.SetHTTP1(true)
	clients := connlimit.New(listener, web, limits.connections, nil)
	clients.Grace, clients.Discard = limits.grace, limits.discard
	if listener = clients; n.pair != nil {
		listener = tls.NewListener(clients, n.pair.tlsConfig())
	}
	served := make(chan error, 1)
	var polling sync.WaitGroup
	n.close = func() error {
		n.unregister()
		clients.DismissAll(nil)
		defer polling.Wait()
		return shutdown(web, served)
	}
	return func() {
		polling.Go(func() { n.tokens.poll(stopping, limits.tokenPoll) })
		logged := n.logWarnings(nil)
		polling.Go(func() { n.watchFiles(stopping, limits.tokenPoll, logged) })
		go func() { served <- web.Serve(listener) }()
	}
}

// serverLog is the HTTP server's error log. It logs failed TLS handshakes at debug level, because anyone on
// the network can cause them.
type serverLog struct{}

func (serverLog) Write(line []byte) (int, error) {
	if text := string(bytes.TrimSpace(line)); bytes.HasPrefix(line, []byte("http: TLS handshake error")) {
		log.Debug(text)
	} else {
		log.Error(text)
	}
	return len(line), nil
}
