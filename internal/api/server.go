package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

const (
	// shutdownGrace is how long Close lets requests finish their answers.
	shutdownGrace = 5 * time.Second

	// idleTimeout bounds the wait for a request, and for a client to take an answer.
	idleTimeout = time.Minute

	// maxHeader has room for the cursor of the largest group, both in the query and as an event's ID.
	maxHeader = 32 << 10

	// Clients get a quarter of the descriptors, up to maxConnections.
	descriptorParts = 4
	maxConnections  = 2048
)

// usualDiscard has room for a body far over the limit, such as a file that was sent by
// mistake. A stranger gets as long as for a header, and a token's holder as long as for a body.
var usualDiscard = connlimit.DiscardLimits{
	Bytes: 128 << 20, Silence: 5 * time.Second, Time: 10 * time.Second, TrustedTime: 2 * time.Minute, ClosingTime: time.Second,
}

// life is what the socket and the network have in common.
type life struct {
	stage    atomic.Pointer[stage]
	visited  atomic.Bool // some client has made a request
	stopping context.Context
	stop     context.CancelCauseFunc
	network  atomic.Pointer[network] // nil without ListenNetwork
}

// Server serves one node on the socket in its home. The network has a Server of its
// own within that one, so that its clients can use up nothing of the owner's.
type Server struct {
	*life
	bodies *room
	close  func() error
	remote bool // it is the network's

	// Requests that may last have a part of the connections each. The parts leave
	// some over, so that a newcomer always finds a place.
	readers, publishers, awaiters seats
}

// Serve starts serving n, which runs in the home dir. Close the server before the node.
func Serve(n *node.Node, dir string) (*Server, error) {
	s, err := Listen(dir)
	if err == nil {
		s.SetNode(n)
	}
	return s, err
}

// Listen starts serving for a node that is yet to open in the home dir, whose
// lock the caller holds. It replaces a socket left by a node that was killed.
func Listen(dir string) (*Server, error) {
	socket, err := listen(dir)
	if err != nil {
		return nil, fmt.Errorf("opening the node's socket: %w", explainListen(dir, err))
	}
	return serveOn(socket, connlimit.Share(descriptorParts, maxConnections), new(stage)), nil
}

func newServer(shared *life, connections int, bodies *room) *Server {
	return &Server{
		life: shared, bodies: bodies,
		readers: make(seats, connections/2), publishers: make(seats, connections/4), awaiters: make(seats, connections/8),
	}
}

func serveOn(socket net.Listener, connections int, first *stage) *Server {
	s := newServer(new(life), connections, newRoom(bodyBudget))
	s.enter(first)
	s.stopping, s.stop = context.WithCancelCause(context.Background())
	web := &http.Server{
		Handler:           s.routes(),
		BaseContext:       func(net.Listener) context.Context { return s.stopping },
		ReadHeaderTimeout: idleTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeader,
		ErrorLog:          slog.NewLogLogger(logging.SlogHandler(), slog.LevelError),
	}
	clients := connlimit.New(socket, web, connections, wholeResponse(fmt.Errorf(
		"%w: the node has its limit of %d connections, and gave this one's place to another; close unused ones, and try again",
		errDropped, connections)))
	clients.Discard = usualDiscard
	served := make(chan error, 1)
	go func() { served <- web.Serve(clients) }()
	s.close = sync.OnceValue(func() error {
		s.stop(s.whyStopped(node.ErrClosed))
		var networkErr error
		if n := s.network.Load(); n != nil {
			networkErr = n.close() // first, so that the port is free once the socket is gone
		}
		web.SetKeepAlivesEnabled(false) // closes those between requests, which expect no words
		clients.DismissAll(wholeResponse(context.Cause(s.stopping)))
		return errors.Join(networkErr, shutdown(web, served))
	})
	return s
}

// Close removes the socket, ends the streams, and tells each waiting publisher
// whether its messages were accepted. It is safe to repeat.
func (s *Server) Close() error { return s.close() }

func shutdown(web *http.Server, served <-chan error) error {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancel()
	err := web.Shutdown(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		err = web.Close()
	}
	if serveErr := <-served; !errors.Is(serveErr, http.ErrServerClosed) {
		return serveErr
	}
	return err
}

func (s *Server) routes() http.Handler {
	paths := map[string]methods{
		"/v1/status":     {http.MethodGet: s.status},
		"/v1/messages":   {http.MethodGet: s.messages, http.MethodPost: s.publish},
		"/v1/batches":    {http.MethodPost: s.publishBatch},
		"/v1/delivery":   {http.MethodGet: s.delivery},
		"/v1/epochs":     {http.MethodGet: handleChange(s, listEpochs)},
		"/v1/successors": {http.MethodPost: handleChange(s, makeSuccessor)},
		"/v1/proposal":   {http.MethodGet: handleChange(s, findProposal, "fingerprint")},
		"/v1/approval":   {http.MethodPost: handleChange(s, approve), http.MethodDelete: handleChange(s, withdraw)},
		"/v1/copying":    {http.MethodPost: handleChange(s, copyWithout, "without")},
		"/v1/outcome":    {http.MethodPost: handleChange(s, awaitOutcome)},
	}
	mux := http.NewServeMux()
	for path, m := range paths {
		mux.Handle(path, s.dispatch(m))
	}
	if !s.remote {
		mux.Handle(tokensChangedPath, s.dispatch(methods{http.MethodPost: s.applyTokens}))
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		s.refuse(w, r, fmt.Errorf("%w: %.80q is not a path here; the paths are %s", errNotFound, r.URL.Path, display.List(slices.Sorted(maps.Keys(paths)))))
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		setCommonHeaders(w.Header())
		mux.ServeHTTP(w, r)
	})
}

// A handler returns an error only if it has written nothing.
type handler func(http.ResponseWriter, *http.Request) error

// methods holds the handlers of one path.
type methods map[string]handler

func (s *Server) dispatch(m methods) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		s.visited.Store(true)
		handle, ok := m[routeMethod(r)]
		if !ok {
			handle = m.answerOther
		} else if s.remote {
			handle = s.network.Load().guard(handle)
		}
		if err := handle(w, r); err != nil {
			s.refuse(w, r, err)
		}
	}
}

func (s *Server) refuse(w http.ResponseWriter, r *http.Request, err error) {
	if r.ContentLength != 0 {
		closeAfterAnswer(w)
	}
	if err = s.whyStopped(err); s.remote {
		err = withoutDetail(err)
	}
	writeError(w, err)
}

// closeAfterAnswer keeps the HTTP server from waiting for the rest of the body, both before
// the answer and after it. The connection discards that rest as it closes.
func closeAfterAnswer(w http.ResponseWriter) {
	w.Header().Set("Connection", "close")
	_ = http.NewResponseController(w).SetReadDeadline(time.Now()) // fails only if the client has gone
}

// seats bounds the connections that are kept for one kind of request.
type seats chan struct{}

// take waits for a seat. Until it has one, the connection may lose its place.
func (s seats) take(ctx context.Context, r *http.Request) error {
	select {
	case s <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if !connlimit.Of(r).Keep(func() { <-s }) {
		return errDropped
	}
	return nil
}

func (s seats) tryTake(r *http.Request) bool {
	select {
	case s <- struct{}{}:
		return connlimit.Of(r).Keep(func() { <-s })
	default:
		return false
	}
}

func writeError(w http.ResponseWriter, err error) {
	body, status := newFailure(err)
	if text := challenge(err); text != "" {
		w.Header().Set("WWW-Authenticate", text)
	}
	if isAny(err, ErrBusy, ErrStarting, node.ErrClosed) && status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", retrySeconds)
	}
	writeJSON(w, status, body)
}

// writeJSON ignores errors, which only mean that the client has gone.
func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(idleTimeout))
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

// wholeResponse is writeError for a connection that has no request in hand.
func wholeResponse(err error) []byte {
	f, status := newFailure(err)
	body, _ := json.Marshal(f) // strings always encode
	return fmt.Appendf(nil, "HTTP/1.1 %d %s\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s\n",
		status, http.StatusText(status), len(body)+1, body)
}
