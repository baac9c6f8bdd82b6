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

	// idleTimeout limits the wait for a client's next request, and the wait for a client to read an answer.
	idleTimeout = time.Minute

	// maxHeader is large enough for the cursor of the largest group to appear twice: in the query and in
	// Last-Event-ID.
	maxHeader = 32 << 10

	// The socket's clients may use a quarter of the process's file descriptors, up to maxConnections.
	descriptorParts = 4
	maxConnections  = 2048
)

// defaultDiscard limits how much of a refused request's body is read and thrown away. Many clients read the
// answer only once they have sent the whole body, and would otherwise never see the refusal. Bytes allows for
// a body far over the size limit, such as a file that was sent by mistake. A client without a token gets Time,
// which is as long as a request's header may take. A client with a token gets TrustedTime, which is as long as
// a body may take.
var defaultDiscard = connlimit.DiscardLimits{
	Bytes: 128 << 20, Silence: 5 * time.Second, Time: 10 * time.Second, TrustedTime: 2 * time.Minute, ClosingTime: time.Second,
}

// sharedState is the state that the socket's endpoint and the network's endpoint have in common.
type sharedState struct {
	nodeState atomic.Pointer[nodeState]
	visited   atomic.Bool // some client has made a request
	stopping  context.Context
	stop      context.CancelCauseFunc
	network   atomic.Pointer[network] // nil without WithNetwork
}

// An endpoint answers the requests of one listener. The Unix socket and the network each have their own
// endpoint, with its own limits. So clients on the network cannot use up what the node's owner needs on the
// socket.
type endpoint struct {
	*sharedState
	bodies *memoryBudget
	pages  *pageMemory
	close  func() error // safe to repeat; the socket's endpoint also closes the network's
	remote bool         // this is the network's endpoint

	// Each kind of request that can last long may hold only a part of the connections. The parts add up to
	// less than the whole, so a new client can always connect.
	readers, publishers, awaiters semaphore
}

func newEndpoint(common *sharedState, connections int, bodies *memoryBudget) *endpoint {
	return &endpoint{
		sharedState: common, bodies: bodies, pages: newPageMemory(pageBudget),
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
		web.SetKeepAlivesEnabled(false) // closes idle connections, whose clients expect no answer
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
		api.PathProof:      {http.MethodGet: s.prove},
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
	writeError(w, s.errorFor(r, err))
}

// errorFor returns err as r's client is to see it.
func (s *endpoint) errorFor(r *http.Request, err error) error {
	if err = s.whyStopped(err); s.remote {
		err = withoutDetail(err)
	}
	return scopeOf(r).redactError(err)
}

// closeAfterAnswer keeps the HTTP server from waiting for the rest of the request's body, either before the
// answer or after it. Package connlimit discards the rest of the body when the connection is closed.
func closeAfterAnswer(w http.ResponseWriter) {
	w.Header().Set("Connection", "close")
	_ = http.NewResponseController(w).SetReadDeadline(time.Now()) // fails only if the client has gone
}

// A semaphore limits how many requests of one kind have their connections protected. When the server has its
// limit of connections, it drops an unprotected one to make room for a new one. Package connlimit releases the
// semaphore when the request ends.
type semaphore chan struct{}

// acquire waits for the semaphore, and then protects r's connection. Until then, the connection may be
// dropped.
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

// rawErrorResponse returns the bytes of a whole HTTP response that reports err. It is for a connection that
// is being closed outside of any handler.
func rawErrorResponse(err error) []byte {
	f, status := api.NewFailure(err)
	body, _ := json.Marshal(f) // strings always encode
	return fmt.Appendf(nil, "HTTP/1.1 %d %s\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s\n",
		status, http.StatusText(status), len(body)+1, body)
}
