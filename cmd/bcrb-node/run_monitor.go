package main

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/bcrb-net/bcrb/node"
)

// Anyone may reach the monitor, so it bounds what they can hold.
const (
	monitorConnections = 64
	monitorScrapes     = 4
	monitorTimeout     = 30 * time.Second
)

// monitor serves metrics and health over TCP, and nothing that touches messages.
type monitor struct {
	addr     net.Addr
	registry *prometheus.Registry
	node     atomic.Pointer[node.Node] // nil while it opens or holds the ceremony
	server   http.Server
	serving  sync.WaitGroup
}

func startMonitor(address string) (*monitor, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, usageErrorf("--metrics is %q; give HOST:PORT, such as 127.0.0.1:9090", address)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; give another address to --metrics", err)
	}
	m := &monitor{addr: listener.Addr(), registry: prometheus.NewRegistry()}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: monitorScrapes}))
	mux.HandleFunc("GET /healthz", m.healthz)
	mux.HandleFunc("GET /readyz", m.readyz)
	m.server = http.Server{Handler: mux, ReadTimeout: monitorTimeout, WriteTimeout: monitorTimeout, MaxHeaderBytes: 16 << 10}
	m.serving.Go(func() {
		if err := m.server.Serve(netutil.LimitListener(listener, monitorConnections)); !errors.Is(err, http.ErrServerClosed) {
			log.Errorw("serving metrics failed", "err", err)
		}
	})
	return m, nil
}

func (m *monitor) close() {
	m.server.Close()
	m.serving.Wait()
}

// healthz does not depend on the peers: a restart would not bring them back.
func (m *monitor) healthz(w http.ResponseWriter, _ *http.Request) {
	if n := m.node.Load(); n != nil && n.Err() != nil {
		http.Error(w, "stopped", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (m *monitor) readyz(w http.ResponseWriter, _ *http.Request) {
	if n := m.node.Load(); n == nil || !n.Status().Ready {
		http.Error(w, "not ready", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}
