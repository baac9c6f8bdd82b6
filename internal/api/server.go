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
	"strings"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"golang.org/x/sync/semaphore"

	"github.com/bcrb-net/bcrb/node"
)

// shutdownGrace is how long Close lets requests finish their answers.
const shutdownGrace = 5 * time.Second

// Server serves one node on the socket in its home.
type Server struct {
	node    *node.Node
	origin  string // names the order that indexes count in: one member of one group
	bodies  *semaphore.Weighted
	uploads sync.Pool
	close   func() error
}

// Serve starts serving n, which runs in the home dir. It replaces a socket
// left by a node that was killed. Close the server before the node.
func Serve(n *node.Node, dir string) (*Server, error) {
	l, err := listen(dir)
	if err != nil {
		return nil, fmt.Errorf("opening the node's socket: %w", err)
	}
	s := &Server{
		node:   n,
		origin: n.Status().GroupID + "/" + n.ID().String(),
		bodies: semaphore.NewWeighted(bodyBudget),
	}
	s.uploads.New = func() any { return new(upload) }

	ctx, cancel := context.WithCancelCause(context.Background())
	web := &http.Server{
		Handler:           s.routes(),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: time.Minute,
		MaxHeaderBytes:    16 << 10,
		ErrorLog:          slog.NewLogLogger(logging.SlogHandler(), slog.LevelError),
	}
	served := make(chan error, 1)
	go func() { served <- web.Serve(l) }()
	s.close = sync.OnceValue(func() error {
		cancel(node.ErrClosed)
		return shutdown(web, served)
	})
	return s, nil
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
	mux := http.NewServeMux()
	mux.Handle("/v1/status", s.dispatch(methods{http.MethodGet: s.status}))
	mux.Handle("/v1/messages", s.dispatch(methods{http.MethodGet: s.messages, http.MethodPost: s.publish}))
	mux.Handle("/v1/batches", s.dispatch(methods{http.MethodPost: s.publishBatch}))
	mux.Handle("/v1/delivery", s.dispatch(methods{http.MethodGet: s.delivery}))
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		writeError(w, fmt.Errorf("%w: the paths are /v1/messages, /v1/batches, /v1/delivery and /v1/status", errNotFound))
	})
	return mux
}

// methods holds the handlers of one path. A handler returns an error only if
// it has written nothing.
type methods map[string]func(http.ResponseWriter, *http.Request) error

func (s *Server) dispatch(m methods) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		handle, ok := m[r.Method]
		if !ok {
			allowed := strings.Join(slices.Sorted(maps.Keys(m)), ", ")
			w.Header().Set("Allow", allowed)
			writeError(w, fmt.Errorf("%w: %s takes %s", errMethod, r.URL.Path, allowed))
		} else if err := handle(w, r); err != nil {
			writeError(w, s.markClosed(r.Context(), err))
		}
	}
}

// markClosed makes every error that comes of our stopping, for whatever
// reason, match ErrClosed, which tells a client that it may try again later.
func (s *Server) markClosed(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, node.ErrClosed) || errors.Is(err, node.ErrUnknownOutcome):
		return err
	case s.node.Err() != nil:
		return fmt.Errorf("%w: %w", node.ErrClosed, s.node.Err())
	case errors.Is(err, context.Canceled) && ctx.Err() != nil:
		return context.Cause(ctx)
	}
	return err
}

func (s *Server) status(w http.ResponseWriter, _ *http.Request) error {
	writeJSON(w, http.StatusOK, s.node.Status())
	return nil
}

func writeError(w http.ResponseWriter, err error) {
	body, status := newFailure(err)
	writeJSON(w, status, body)
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}
