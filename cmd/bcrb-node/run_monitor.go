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

	"github.com/bcrb-net/bcrb/internal/base/connlimit"
)

// Anyone can connect to the monitor without a token, so its connections, its concurrent scrapes and the time
// for a request are all limited. It may use a sixteenth of the process's file descriptors, up to
// monitorConnections.
const (
	monitorDescriptorParts = 16
	monitorConnections     = 64
	monitorScrapes         = 4
	monitorTimeout         = 30 * time.Second
)

const monitorEvictionResponse = "HTTP/1.1 408 Request Timeout\r\nConnection: close\r\nContent-Type: text/plain\r\n\r\n" +
	"too many connections: this one's place went to another; close unused ones, and try again\n"

// A monitor serves /metrics, /healthz and /readyz over TCP. It gives no access to messages.
type monitor struct {
	addr    net.Addr
	ofNode  *prometheus.Registry
	node    atomic.Pointer[runningNode] // nil while the node is opening or in a key ceremony
	server  http.Server
	serving sync.WaitGroup
}

func startMonitor(address string) (*monitor, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; give another address to --metrics, or as metrics in config.toml", err)
	}
	m := &monitor{addr: listener.Addr(), ofNode: prometheus.NewRegistry()}
	ofProcess := prometheus.NewRegistry()
	ofProcess.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	// A node that has not opened, or has stopped, has no metrics. Report bcrb_ready as 0 then, so that an
	// alert on it still fires.
	unready := prometheus.NewRegistry()
	unready.MustRegister(prometheus.NewGauge(prometheus.GaugeOpts{Name: "bcrb_ready", Help: "1 if the node can deliver."}))
	options := promhttp.HandlerOpts{MaxRequestsInFlight: monitorScrapes}
	withNode := promhttp.HandlerFor(prometheus.Gatherers{ofProcess, m.ofNode}, options)
	withoutNode := promhttp.HandlerFor(prometheus.Gatherers{ofProcess, unready}, options)

	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		if n := m.node.Load(); n != nil && (*n).Err() == nil {
			withNode.ServeHTTP(w, r)
		} else {
			withoutNode.ServeHTTP(w, r)
		}
	})
	mux.HandleFunc("GET /healthz", m.healthz)
	mux.HandleFunc("GET /readyz", m.readyz)
	m.server = http.Server{Handler: mux, ReadTimeout: monitorTimeout, WriteTimeout: monitorTimeout, MaxHeaderBytes: 16 << 10}
	clients := connlimit.New(listener, &m.server, connlimit.Share(monitorDescriptorParts, monitorConnections), []byte(monitorEvictionResponse))
	m.serving.Go(func() {
		if err := m.server.Serve(clients); !errors.Is(err, http.ErrServerClosed) {
			log.Errorw("serving metrics failed", "err", err)
		}
	})
	return m, nil
}

func (m *monitor) close() {
	m.server.Close()
	m.serving.Wait()
}

// healthz fails only if the node has stopped. It ignores the peers, because restarting this node would not
// bring them back.
func (m *monitor) healthz(w http.ResponseWriter, _ *http.Request) {
	if n := m.node.Load(); n != nil && (*n).Err() != nil {
		http.Error(w, "stopped", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (m *monitor) readyz(w http.ResponseWriter, _ *http.Request) {
	if n := m.node.Load(); n == nil || !(*n).Status().Ready {
		http.Error(w, "not ready", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}
