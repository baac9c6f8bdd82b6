package server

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

	"github.com/bcrb-net/bcrb/internal/api"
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

// defaultDiscard has room for a body far over the limit, such as a file that was sent by
// mistake. A stranger gets as long as for a header, and a token's holder as long as for a body.
var defaultDiscard = connlimit.DiscardLimits{
	Bytes: 128 << 20, Silence: 5 * time.Second, Time: 10 * time.Second, TrustedTime: 2 * time.Minute, ClosingTime: time.Second,
}

// sharedState is the state that the socket and the network have in common.
type sharedState struct {
	nodeState atomic.Pointer[nodeState]
	visited   atomic.Bool // some client has made a request
	stopping  context.Context
	stop      context.CancelCauseFunc
	network   atomic.Pointer[network] // nil without WithNetwork
}

// An endpoint answers the requests of one listener. The socket and the network each have their
// own, so that the network's clients can use up nothing of the owner's.
type endpoint struct {
	*sharedState
	bodies *memoryBudget
	close  func() error // the socket's also closes the network; it is safe to repeat
	remote bool         // it is the network's

	// Requests that may last have a part of the connections each. The parts leave
	// some over, so that a newcomer always finds a place.
	readers, publishers, awaiters semaphore
}

func newEndpoint(common *sharedState, connections int, bodies *memoryBudget) *endpoint {
	return &endpoint{
		sharedState: common, bodies: bodies,
		readers: make(semaphore, connections/2), publishers: make(semaphore, connections/4), awaiters: make(semaphore, connections/8),
	}
}

func serveOn(socket net.Listener, connections int, dir string) *Server {
	s := newEndpoint(new(sharedState), connections, newMemoryBudget(bodyBudget))
	s.setState(new(nodeState))
	s.stopping, s.stop = context.WithCancelCause(context.Background())
	web := &http.Server{
		Handler:           s.routes(),
		BaseContext:       func(net.Listener) context.Context { return s.stopping },
		ReadHeaderTimeout: idleTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeader,
		ErrorLog:          slog.NewLogLogger(logging.SlogHandler(), slog.LevelError),
	}
	clients := connlimit.New(socket, web, connections, rawErrorResponse(fmt.Errorf(
		"%w: the node has its limit of %d connections, and gave this one's place to another; close unused ones, and try again",
		api.ErrDropped, connections)))
	clients.Discard = defaultDiscard
	served := make(chan error, 1)
	go func() { served <- web.Serve(clients) }()
	s.close = sync.OnceValue(func() error {
		s.stop(s.whyStopped(node.ErrClosed))
		var networkErr error
		if n := s.network.Load(); n != nil {
			networkErr = n.close() // first, so that the port is free once the socket is gone
		}
		web.SetKeepAlivesEnabled(false) // closes those between requests, which expect no words
		clients.DismissAll(rawErrorResponse(context.Cause(s.stopping)))
		return errors.Join(networkErr, shutdown(web, served))
	})
	return &Server{endpoint: s, dir: dir}
}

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

func (s *endpoint) routes() http.Handler {
	paths := map[string]methods{
		api.PathStatus:     {http.MethodGet: s.status},
		api.PathMessages:   {http.MethodGet: s.messages, http.MethodPost: s.publish},
		api.PathBatches:    {http.MethodPost: s.publishBatch},
		api.PathDelivery:   {http.MethodGet: s.delivery},
		api.PathEpochs:     {http.MethodGet: handleChange(s, listEpochs)},
		api.PathSuccessors: {http.MethodPost: handleChange(s, makeSuccessor)},
		api.PathProposal:   {http.MethodGet: handleChange(s, findProposal, "fingerprint")},
		api.PathApproval:   {http.MethodPost: handleChange(s, approve), http.MethodDelete: handleChange(s, withdraw)},
		api.PathCopying:    {http.MethodPost: handleChange(s, copyWithout, "without")},
		api.PathOutcome:    {http.MethodPost: handleChange(s, awaitOutcome)},
	}
	mux := http.NewServeMux()
	for path, m := range paths {
		mux.Handle(path, s.dispatch(m))
	}
	if !s.remote {
		mux.Handle(api.PathTokensChanged, s.dispatch(methods{http.MethodPost: s.applyTokens}))
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		s.refuse(w, r, fmt.Errorf("%w: %.80q is not a path here; the paths are %s", api.ErrNotFound, r.URL.Path, display.List(slices.Sorted(maps.Keys(paths)))))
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

func (s *endpoint) dispatch(m methods) http.HandlerFunc {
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

func (s *endpoint) refuse(w http.ResponseWriter, r *http.Request, err error) {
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

// semaphore bounds the connections that are kept for one kind of request.
type semaphore chan struct{}

// acquire waits for a seat. Until it has one, the connection may lose its place.
func (s semaphore) acquire(ctx context.Context, r *http.Request) error {
	select {
	case s <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if !connlimit.Of(r).Keep(func() { <-s }) {
		return api.ErrDropped
	}
	return nil
}

func (s semaphore) tryAcquire(r *http.Request) bool {
	select {
	case s <- struct{}{}:
		return connlimit.Of(r).Keep(func() { <-s })
	default:
		return false
	}
}

func writeError(w http.ResponseWriter, err error) {
	body, status := api.NewFailure(err)
	if text := challenge(err); text != "" {
		w.Header().Set("WWW-Authenticate", text)
	}
	if api.IsAny(err, api.ErrBusy, api.ErrStarting, node.ErrClosed) && status == http.StatusServiceUnavailable {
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

// rawErrorResponse is writeError for a connection that has no request in hand.
func rawErrorResponse(err error) []byte {
	f, status := api.NewFailure(err)
	body, _ := json.Marshal(f) // strings always encode
	return fmt.Appendf(nil, "HTTP/1.1 %d %s\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s\n",
		status, http.StatusText(status), len(body)+1, body)
}
