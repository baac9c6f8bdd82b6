// Package server gives an embedded node the API that "bcrb-node run" serves: the socket
// in its home, on which status, tail, publish and change work, and optionally the same
// over the network.
package server

import (
	"errors"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

// Network says how to serve the API over TCP. Clients need a token, which
// "bcrb-node token add" makes in the node's home. The api keys of config.toml do not apply.
type Network struct {
	// Addr is the HOST:PORT to listen on. Port 0 takes a free one; see [Server.URL].
	Addr string
	// CertFile and KeyFile turn on TLS. They are PEM, and are read again when they change.
	// From two weeks before the certificate expires, the log and the API's status say so.
	CertFile, KeyFile string
	// PlainHTTP allows doing without TLS off loopback, where others may read tokens and messages.
	PlainHTTP bool
	// Origins lists the sites whose pages may call the API, such as "https://app.example.org".
	Origins []string
}

// An Option is a setting for [Serve] or [Listen].
type Option func(*settings)

type settings struct {
	network  *Network
	registry prometheus.Registerer
}

// WithNetwork also serves the API over TCP.
func WithNetwork(network Network) Option {
	return func(s *settings) { s.network = &network }
}

// WithMetrics registers when the network's certificate expires, until the server closes.
func WithMetrics(registry prometheus.Registerer) Option {
	return func(s *settings) { s.registry = registry }
}

// A Server serves one node.
type Server struct {
	*endpoint // of the socket
	dir, url  string
}

// Serve starts serving n, until [Server.Close] or until n stops. Whoever can open the
// socket, which is only the user who runs the process, acts as this member.
func Serve(n *node.Node, opts ...Option) (*Server, error) {
	if n == nil {
		return nil, errors.New("there is no node to serve; pass one from node.Open")
	}
	// A node that has stopped holds no lock, and the home may be another's by now. For
	// that reason this server, which closes after its node, also writes no note.
	if err := n.Err(); err != nil {
		return nil, err
	}
	s, err := start(n.Home(), opts)
	if err != nil {
		return nil, err
	}
	s.setNode(n)
	home.DropStopNote(n.Home()) // or commands would later blame an earlier run's failure
	go func() {
		select {
		case <-n.Done():
			_ = s.Close() // frees the socket and the port for the next node; the owner's Close gets the error
		case <-s.stopping.Done():
		}
	}()
	return s, nil
}

// start replaces a socket left by a node that was killed.
func start(dir string, opts []Option) (*Server, error) {
	var chosen settings
	for _, opt := range opts {
		opt(&chosen)
	}
	socket, err := listen(dir)
	if err != nil {
		return nil, fmt.Errorf("opening the node's socket: %w", explainListen(dir, err))
	}
	s := serveOn(socket, connlimit.Share(descriptorParts, maxConnections), dir)
	if chosen.network != nil {
		s.url, err = s.listenNetwork(dir, *chosen.network, defaultLimits(), connlimit.ListenTCP)
	}
	if err == nil && chosen.registry != nil {
		err = s.registerMetrics(chosen.registry)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// URL returns the address of the API over the network, or "" without [WithNetwork].
func (s *Server) URL() string { return s.url }

// Close removes the socket, ends all requests, and leaves the node running. Each waiting
// publisher is told whether its messages were accepted. Close is safe to repeat, and to call
// before or after the node's Close.
func (s *Server) Close() error { return s.close() }
