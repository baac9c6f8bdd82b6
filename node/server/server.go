// Package server gives an embedded node the HTTP API that "bcrb-node run" serves.
//
// The API is always served on a Unix socket in the node's home. Commands such as "bcrb-node status", "tail",
// "publish" and "change" use that socket, and so does package client. With [WithNetwork], the API is also
// served over TCP, to clients that have a token.
package server

import (
	"errors"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

// Network says how to serve the API over TCP. Clients need a token, which "bcrb-node token add" makes in the
// node's home. The API's settings in config.toml are for "bcrb-node run", and do not apply here.
type Network struct {
	// Addr is the HOST:PORT to listen on. Port 0 takes a free one; see [Server.URL].
	Addr string
	// CertFile and KeyFile turn on TLS. Both are PEM files, and are read again when they change. The log and
	// the API's status show a warning from two weeks before the certificate expires.
	CertFile, KeyFile string
	// PlainHTTP allows serving without TLS on an address other than loopback. Anyone on the network can then
	// read the tokens and the messages.
	PlainHTTP bool
	// Origins lists the web origins whose pages may call the API, such as "https://app.example.org".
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

// WithMetrics registers a metric for the time at which the API's TLS certificate expires. Closing the server
// unregisters it.
func WithMetrics(registry prometheus.Registerer) Option {
	return func(s *settings) { s.registry = registry }
}

// A Server serves one node.
type Server struct {
	*endpoint // the socket's endpoint
	dir, url  string
}

// Serve starts serving n, until [Server.Close] is called or n stops. Whoever can open the socket acts as this
// member. The socket's mode allows that only to the user who runs the process.
func Serve(n *node.Node, opts ...Option) (*Server, error) {
	if n == nil {
		return nil, errors.New("there is no node to serve; pass one from node.Open")
	}
	return serveRunning(n, opts)
}

// ServeReplica is like [Serve] for a replica. Requests that publish or change the members get [node.ErrReplica].
func ServeReplica(r *node.Replica, opts ...Option) (*Server, error) {
	if r == nil {
		return nil, errors.New("there is no replica to serve; pass one from node.OpenReplica")
	}
	return serveRunning(r, opts)
}

func serveRunning(n served, opts []Option) (*Server, error) {
	// Refuse a node that has stopped. It no longer locks its home, and another node may be using the home by
	// now. For the same reason this server, which closes only after its node has stopped, never saves the
	// node's failure in the home as a Standby does.
	if err := n.Err(); err != nil {
		return nil, err
	}
	s, err := start(n.Home(), opts)
	if err != nil {
		return nil, err
	}
	s.setNode(n)
	home.DropStopNote(n.Home()) // otherwise commands would later report the failure of an earlier run
	go func() {
		select {
		case <-n.Done():
			_ = s.Close() // frees the socket and the port for the next node; the caller's own Close returns any error
		case <-s.stopping.Done():
		}
	}()
	return s, nil
}

// start starts a server in the home dir, with no node yet. It replaces a socket that a killed node left
// behind.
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
