// Package server gives an embedded node the API that "bcrb-node run" serves: the socket
// in its home, on which status, tail, publish and change work, and optionally the same
// over the network.
package server

import (
	"errors"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/api"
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

// An Option is a setting for [Serve].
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
	api     *api.Server
	url     string
	closing chan struct{} // takes one request to close
	done    chan struct{}
	err     error // set before done is closed
}

// Serve starts serving n, until [Server.Close] or until n stops. Whoever can open the
// socket, which is only the user who runs the process, acts as this member.
func Serve(n *node.Node, opts ...Option) (*Server, error) {
	if n == nil {
		return nil, errors.New("there is no node to serve; pass one from node.Open")
	}
	var chosen settings
	for _, opt := range opts {
		opt(&chosen)
	}
	// A node that has stopped holds no lock, and the home may be another's by now.
	if err := n.Err(); err != nil {
		return nil, err
	}
	inner, err := api.Serve(n, n.Home())
	if err != nil {
		return nil, err
	}
	s := &Server{api: inner, closing: make(chan struct{}, 1), done: make(chan struct{})}
	if chosen.network != nil {
		if s.url, err = inner.ListenNetwork(n.Home(), home.API(*chosen.network)); err != nil {
			return nil, errors.Join(withAdvice(err), inner.Close())
		}
	}
	if chosen.registry != nil {
		if err := inner.RegisterMetrics(chosen.registry); err != nil {
			return nil, errors.Join(err, inner.Close())
		}
	}
	api.DropStopNote(n.Home()) // or commands would later blame an earlier run's failure
	go s.closeWith(n)
	return s, nil
}

func withAdvice(err error) error {
	if errors.Is(err, api.ErrPlainHTTP) {
		return fmt.Errorf("%w; set CertFile and KeyFile, or PlainHTTP if that network is private", err)
	}
	return err
}

// closeWith frees the socket and the port for whichever node takes the home next.
func (s *Server) closeWith(n *node.Node) {
	select {
	case <-n.Done():
	case <-s.closing:
	}
	s.err = s.api.Close()
	close(s.done)
}

// URL returns the address of the API over the network, or "" without [WithNetwork].
func (s *Server) URL() string { return s.url }

// Close removes the socket, ends all requests, and leaves the node running. It is safe
// to repeat, and to call before or after the node's Close.
func (s *Server) Close() error {
	select {
	case s.closing <- struct{}{}:
	default:
	}
	<-s.done
	return s.err
}
