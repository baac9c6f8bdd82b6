package server

import (
	"errors"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

// failureLinger is how long a node that failed goes on answering with the cause,
// for the clients that poll it or whose streams it cut.
const failureLinger = time.Second

// A Standby is a server that answers before its node has opened, so that "bcrb-node status" works
// during a key ceremony, and requests wait for a slow start. Its owner tells it how the node fares.
// Unlike a server from [Serve], it stays until it is closed.
type Standby struct {
	*Server
	note *home.StopNote
}

// Listen starts a server in the locked home. Close the server before the lock, or the socket that
// it removes may be another node's.
func Listen(lock *node.HomeLock, opts ...Option) (*Standby, error) {
	if lock == nil {
		return nil, errors.New("there is no home to serve; pass a lock from node.LockHome")
	}
	return standBy(lock.Home(), opts...)
}

func standBy(dir string, opts ...Option) (*Standby, error) {
	s, err := start(dir, opts)
	if err != nil {
		return nil, err
	}
	return &Standby{s, home.NewStopNote(dir)}, nil
}

// SetJoinProgress tells clients how far the node has come in joining its group. Give it to
// [node.WithJoinProgress].
func (s *Standby) SetJoinProgress(p node.JoinProgress) {
	if p.Done {
		s.setState(new(nodeState))
		return
	}
	// The ceremony has just read both files, and its own errors are the ones to report.
	id, idErr := home.ReadIdentity(s.dir)
	group, groupErr := home.ReadGroup(s.dir)
	if idErr == nil && groupErr == nil {
		s.setState(&nodeState{joining: joiningReport(group, id.ID(), p)})
	}
}

// SetNode begins to serve n, which has opened in the server's home.
func (s *Standby) SetNode(n *node.Node) { s.setNode(n) }

// Fail ends all requests with the error that stopped the node or kept it from opening. It waits a
// second, so that clients which poll hear of it too, and leaves the cause in the home for those that
// come later. It does nothing for nil or [node.ErrClosed]. [Standby.Close] must follow.
func (s *Standby) Fail(cause error) {
	if cause == nil || errors.Is(cause, node.ErrClosed) {
		return
	}
	s.note.Close(cause)
	s.stop(stoppedBy(cause))
	if s.visited.Load() {
		time.Sleep(failureLinger)
	}
}

// Close is [Server.Close]. Unless [Standby.Fail] came first, it leaves no cause in the home.
func (s *Standby) Close() error {
	s.note.Close(nil)
	return s.Server.Close()
}
