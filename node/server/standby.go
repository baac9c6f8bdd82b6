package server

import (
	"errors"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

// failureLinger is how long the server stays up after its node has failed, and answers every request with the
// node's error. That lets clients learn of the error if they poll, or if they reconnect after their stream was
// cut.
const failureLinger = time.Second

// A Standby is a server that starts before its node has opened. So "bcrb-node status" works during a key
// ceremony, and requests wait through a slow start.
//
// The caller keeps it informed with [Standby.SetJoinProgress], [Standby.SetNode] and [Standby.Fail]. Unlike a
// server from [Serve], a Standby does not close by itself when its node stops.
type Standby struct {
	*Server
	note *home.StopNote
}

// Listen starts a server in the locked home. Close the server before you close the lock. Otherwise another
// node may start in between, and the server could remove that node's socket.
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
	// Errors are ignored here, because the node has just read the identity and the group file, and reports any
	// error in them itself.
	id, idErr := home.ReadIdentity(s.dir)
	group, groupErr := home.ReadGroup(s.dir)
	if idErr == nil && groupErr == nil {
		s.setState(&nodeState{joining: joiningReport(group, id.ID(), p)})
	}
}

// SetNode begins to serve n, which has opened in the server's home.
func (s *Standby) SetNode(n *node.Node) { s.setNode(n) }

// SetReplica is [Standby.SetNode] for a replica.
func (s *Standby) SetReplica(r *node.Replica) { s.setNode(r) }

// Fail ends all requests with cause, which is the error that stopped the node or kept it from opening. If any
// client has used the server, Fail waits a second, so that clients which poll learn the cause too. It also
// leaves the cause in the home, for clients that come later.
//
// Fail does nothing if cause is nil or [node.ErrClosed]. [Standby.Close] must be called afterwards.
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

// Close is like [Server.Close]. Unless [Standby.Fail] was called first, it records no failure in the home.
func (s *Standby) Close() error {
	s.note.Close(nil)
	return s.Server.Close()
}
