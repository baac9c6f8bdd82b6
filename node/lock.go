package node

import (
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

// A HomeLock keeps all other nodes out of a home, whether they run in this process or another. [Open] takes
// the lock by itself. A program needs a HomeLock only if it uses the home before its node has opened or after
// its node has stopped, for example to serve the home's socket at those times. A HomeLock is safe for
// concurrent use.
type HomeLock struct {
	dir      string         // absolute
	identity *keys.Identity // nil in a replica's home

	mu    sync.Mutex
	files io.Closer // nil once closed
	inUse bool      // a node is opening or running under this lock
}

// LockHome locks the home in dir, until [HomeLock.Close] or the end of the process.
func LockHome(dir string) (*HomeLock, error) {
	identity, err := home.ReadIdentity(dir)
	if err != nil {
		return nil, err
	}
	if dir, err = home.Absolute(dir); err != nil {
		return nil, err
	}
	files, err := home.Lock(dir)
	if err != nil {
		return nil, withAdvice(err)
	}
	return &HomeLock{dir: dir, identity: identity, files: files}, nil
}

// LockReplicaHome is [LockHome] for the home of a [Replica]. It makes the home if there is none, and refuses a
// member's.
func LockReplicaHome(dir string) (*HomeLock, error) {
	dir, err := home.Absolute(dir)
	if err != nil {
		return nil, err
	}
	files, err := home.LockReplica(dir)
	if err != nil {
		return nil, withAdvice(err)
	}
	return &HomeLock{dir: dir, files: files}, nil
}

// Home returns the absolute path of the locked folder.
func (l *HomeLock) Home() string { return l.dir }

// Open is like the function [Open], but the home stays locked when the node stops. It fails
// while another node runs under this lock.
func (l *HomeLock) Open(ctx context.Context, opts ...Option) (*Node, error) {
	if l.identity == nil {
		return nil, fmt.Errorf("%s %w; %s", l.dir, home.ErrReplica, home.ReplicaAdvice)
	}
	s, err := newSettings(opts)
	if err != nil {
		return nil, err
	}
	if err := l.acquire(); err != nil {
		return nil, err
	}
	return openLocked(ctx, l, s, l.release)
}

// OpenReplica is like the function [OpenReplica], but the home stays locked when the replica stops. The lock must
// be from [LockReplicaHome].
func (l *HomeLock) OpenReplica(ctx context.Context, trust proof.Trust, sources []Source, opts ...Option) (*Replica, error) {
	if l.identity != nil {
		return nil, fmt.Errorf("%s is a member's home; a replica needs a home of its own, from LockReplicaHome", l.dir)
	}
	if err := l.acquire(); err != nil {
		return nil, err
	}
	return openReplica(ctx, l.dir, trust, sources, opts, l.release)
}

// Close unlocks the home. It fails, and does nothing, while a node runs under this lock. It is
// safe to repeat.
func (l *HomeLock) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.inUse {
		return l.errInUse()
	}
	files := l.files
	if l.files = nil; files == nil {
		return nil
	}
	return files.Close()
}

func (l *HomeLock) acquire() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.files == nil:
		return fmt.Errorf("the lock on the home %s is closed; lock the home again", l.dir)
	case l.inUse:
		return l.errInUse()
	}
	l.inUse = true
	return nil
}

func (l *HomeLock) release() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inUse = false
	return nil
}

func (l *HomeLock) errInUse() error {
	return fmt.Errorf("the home %s is %w by a node that runs under this lock; close that node first", l.dir, home.ErrInUse)
}
