package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

const (
	// openingPatience is how long a status request waits for the store to open.
	openingPatience = 2 * time.Second

	// lastWords is how long a node that failed goes on answering with the cause,
	// for the clients that poll it or whose streams it cut.
	lastWords = time.Second
)

// A stage is how far the node has come. With neither a node nor a ceremony, it
// is opening its home.
type stage struct {
	node    *node.Node
	origin  string
	memory  *streamMemory
	copying atomic.Bool // the node may still be copying history, which it never begins again
	joining *Report     // during the key ceremony, and while it waits to be let in
	over    chan struct{}
}

func (s *Server) enter(next *stage) {
	next.over = make(chan struct{})
	if last := s.stage.Swap(next); last != nil {
		close(last.over)
	}
}

// SetCeremony records how far the member self has come in joining g.
func (s *Server) SetCeremony(g *keys.Group, self peer.ID, p node.JoinProgress) {
	if p.Done {
		s.enter(new(stage))
		return
	}
	s.enter(&stage{joining: joiningReport(g, self, p)})
}

// SetNode starts serving n.
func (s *Server) SetNode(n *node.Node) {
	status := n.Status()
	running := &stage{node: n, origin: n.Origin(), memory: newStreamMemory()}
	running.copying.Store(IsCopying(status))
	s.enter(running)
}

// Fail ends all requests with what stopped the node, or kept it from opening,
// and gives clients a moment to ask again. Close must follow.
func (s *Server) Fail(cause error) {
	s.stop(stoppedBy(cause))
	if s.visited.Load() {
		time.Sleep(lastWords)
	}
}

// opened waits while the node is opening its home.
func (s *Server) opened(ctx context.Context) (*stage, error) {
	for {
		if s.stopping.Err() != nil {
			return nil, context.Cause(s.stopping)
		}
		now := s.stage.Load()
		if now.node != nil && now.node.Err() != nil {
			return nil, now.node.Err()
		}
		if now.node != nil || now.joining != nil {
			return now, nil
		}
		select {
		case <-now.over:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// running is like opened, but refuses during a ceremony, which may take days.
func (s *Server) running(ctx context.Context) (*stage, error) {
	now, err := s.opened(ctx)
	if err == nil && now.joining != nil {
		return nil, now.joining.Ceremony.Refusal()
	}
	return now, err
}

// whyStopped replaces an error that comes of our stopping with one that gives
// the cause, and matches ErrClosed, which tells a client to try again later.
func (s *Server) whyStopped(err error) error {
	if errors.Is(err, node.ErrUnknownOutcome) {
		return err
	}
	if n := s.stage.Load().node; n != nil && n.Err() != nil {
		return stoppedBy(n.Err())
	}
	if s.stopping.Err() != nil && errors.Is(err, context.Canceled) {
		return context.Cause(s.stopping)
	}
	return err
}

func (s *Server) status(w http.ResponseWriter, r *http.Request) error {
	// Counts of zero would be false for a store that is not open yet.
	ctx, cancel := context.WithTimeoutCause(r.Context(), openingPatience,
		fmt.Errorf("%w: it is opening its home; wait with 'bcrb-node status --wait 1m'", ErrStarting))
	defer cancel()
	now, err := s.opened(ctx)
	if err != nil {
		return err
	}
	var report Report
	if now.joining != nil {
		report = *now.joining
	} else {
		report.Status = now.node.Status()
	}
	report.Notes = s.withWarnings(report.Notes)
	writeJSON(w, http.StatusOK, report)
	return nil
}
