package server

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// openingTimeout is how long a status request waits for the node to open its home.
const openingTimeout = 2 * time.Second

// served is what the server needs in order to answer reads. Both a member's node and a replica offer it.
type served interface {
	node.Reader
	Pages(ctx context.Context, q node.PageQuery) iter.Seq2[proof.Page, error]
	Prove(ctx context.Context, sender peer.ID, seq uint64) (*proof.Proof, error)
	ID() peer.ID
	Home() string
	Origin() string
	Delivered() uint64
	Epochs() []node.Epoch
	Status() node.Status
	Done() <-chan struct{}
	Err() error
}

// A nodeState says how far the served node has come in starting. If node is set, the node is running. If
// joining is set, it is joining its group. If neither is set, it is opening its home. The channel over is
// closed when the next state replaces this one.
type nodeState struct {
	node    served
	member  *node.Node // the same as node, or nil if that is a replica
	group   string     // the group's lasting ID
	origin  string
	memory  *streamMemory
	copying atomic.Bool // the node may still be copying history; once false, it stays false
	joining *api.Report // set during the key ceremony, and while the node waits for its epoch
	over    chan struct{}
}

func (s *endpoint) setState(next *nodeState) {
	next.over = make(chan struct{})
	if last := s.nodeState.Swap(next); last != nil {
		close(last.over)
	}
}

func (now *nodeState) hasLeft() bool { return now.member != nil && now.member.HasLeft() }

// protocol returns the protocol version of the present epoch.
func (now *nodeState) protocol() int {
	if now.member != nil {
		return now.member.Group().Protocol() // unlike Status, this never waits for the engine
	}
	return now.node.Status().Protocol
}

func (s *Server) setNode(n served) {
	status := n.Status()
	running := &nodeState{node: n, group: status.LastingID, origin: n.Origin(), memory: newStreamMemory()}
	running.member, _ = n.(*node.Node)
	running.copying.Store(status.Copying())
	s.setState(running)
}

// opened waits while the node is opening its home, and returns the state that follows.
func (s *endpoint) opened(ctx context.Context) (*nodeState, error) {
	for {
		if s.stopping.Err() != nil {
			return nil, context.Cause(s.stopping)
		}
		now := s.nodeState.Load()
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

// running is like opened, but fails while the node is joining its group. A request should not wait for that,
// since it may take days.
func (s *endpoint) running(ctx context.Context) (*nodeState, error) {
	now, err := s.opened(ctx)
	if err == nil && now.joining != nil {
		return nil, now.joining.Ceremony.Err()
	}
	return now, err
}

// runningMember is like running, for a request that only a member can answer.
func (s *endpoint) runningMember(ctx context.Context) (*node.Node, error) {
	now, err := s.running(ctx)
	if err != nil {
		return nil, err
	}
	if now.member == nil {
		return nil, node.ErrReplica
	}
	return now.member, nil
}

// whyStopped replaces an error that was caused by the node or the server stopping. The new error gives the
// reason for the stop, and matches node.ErrClosed, which tells a client to try again later. Other errors are
// returned as they are.
func (s *endpoint) whyStopped(err error) error {
	if errors.Is(err, node.ErrUnknownOutcome) {
		return err
	}
	if n := s.nodeState.Load().node; n != nil && n.Err() != nil {
		return stoppedBy(n.Err())
	}
	if s.stopping.Err() != nil && errors.Is(err, context.Canceled) {
		return context.Cause(s.stopping)
	}
	return err
}

func (s *endpoint) status(w http.ResponseWriter, r *http.Request) error {
	// Wait for the store to open. Answering sooner would report counts of zero, which would be false.
	ctx, cancel := context.WithTimeoutCause(r.Context(), openingTimeout,
		fmt.Errorf("%w: it is opening its home; wait with 'bcrb-node status --wait 1m'", api.ErrStarting))
	defer cancel()
	now, err := s.opened(ctx)
	if err != nil {
		return err
	}
	var report api.Report
	if now.joining != nil {
		report = *now.joining
	} else {
		report.Status = now.node.Status()
	}
	report = scopeOf(r).redactReport(report)
	report.Notes = s.withWarnings(report.Notes)
	writeJSON(w, http.StatusOK, report)
	return nil
}

// stoppedBy returns the error that clients get from a node that has stopped for the given cause.
func stoppedBy(cause error) error {
	if errors.Is(cause, node.ErrClosed) {
		return node.ErrClosed
	}
	return &api.Failure{Message: "the node stopped: " + cause.Error(), Code: "closed", Cause: cause.Error()}
}

func joiningReport(g *keys.Group, self peer.ID, p node.JoinProgress) *api.Report {
	r := &api.Report{
		Status: node.Status{
			Group: g.Name(), GroupID: g.ID().String(), LastingID: g.FirstID().String(), Fingerprint: g.Fingerprint(),
			ID: self, Addrs: []string{}, Starting: true, Quorum: g.Threshold(),
			Epoch: g.Epoch(), Protocol: g.Protocol(), Order: g.Order(), Rejoining: []string{}, Notes: []string{}, Proposals: []node.Proposal{},
			CopyWaitingFor: []string{},
		},
		Ceremony: &api.Ceremony{Members: p.Members, Deals: p.Deals, Signatures: p.Signatures, Waiting: []node.Awaited{}, Change: p.Change},
	}
	for _, addr := range p.Addrs {
		r.Addrs = append(r.Addrs, addr.String())
	}
	for _, m := range p.Waiting {
		r.Ceremony.Waiting = append(r.Ceremony.Waiting, node.Awaited{Name: m.Name, Reason: m.Reason})
	}
	for _, m := range g.Members() {
		isSelf := m.ID == self
		if isSelf {
			r.Name = m.Name
		}
		r.Members = append(r.Members, node.MemberStatus{Name: m.Name, ID: m.ID, Self: isSelf, Online: isSelf})
	}
	return r
}
