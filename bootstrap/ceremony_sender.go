package bootstrap

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/dkg"
)

// A ceremonySender sends our ceremony statements to every member that opens a stream to us.
type ceremonySender struct {
	net      *Network
	arrivals []task.Signal // by member: signalled when it opens a stream
	hangUps  task.Signal   // signalled when any stream ends
	handlers sync.WaitGroup
	close    func() // stops it and waits; safe to repeat

	mu         sync.Mutex
	statements []dkg.Statement
	more       chan struct{}    // closed and replaced when statements grows
	streams    []network.Stream // by member, so that no member has more than one
	closed     bool
}

func (n *Network) startCeremonySender(protocols []protocol.ID, statements []dkg.Statement) *ceremonySender {
	cs := &ceremonySender{
		net:        n,
		arrivals:   make([]task.Signal, n.group.Size()),
		hangUps:    task.NewSignal(),
		statements: statements,
		more:       make(chan struct{}),
		streams:    make([]network.Stream, n.group.Size()),
	}
	for i := range cs.arrivals {
		cs.arrivals[i] = task.NewSignal()
	}
	ctx, cancel := context.WithCancel(n.ctx)
	serving, ended := make(chan struct{}), make(chan struct{})
	cs.close = cancel
	if n.tasks.Go(func() { cs.serve(ctx, protocols, serving, ended) }) {
		<-serving
		cs.close = func() {
			cancel()
			<-ended
		}
	}
	return cs
}

// serve handles streams until ctx ends. It runs as a task of the network, so that closing the network removes
// the handler even if the host stays open.
func (cs *ceremonySender) serve(ctx context.Context, protocols []protocol.ID, serving, ended chan<- struct{}) {
	defer close(ended)
	for _, id := range protocols {
		handlers.Set(cs.net.Host(), id, cs.handle)
	}
	close(serving)
	<-ctx.Done()

	cs.mu.Lock()
	cs.closed = true
	cs.mu.Unlock()
	for _, id := range protocols {
		handlers.Remove(cs.net.Host(), id)
	}
	for _, s := range cs.openStreams() {
		_ = s.Reset()
	}
	cs.handlers.Wait()
}

func (cs *ceremonySender) update(statements []dkg.Statement) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if len(statements) > len(cs.statements) {
		cs.statements = statements
		close(cs.more)
		cs.more = make(chan struct{})
	}
}

func (cs *ceremonySender) handle(s network.Stream) {
	// A deal holds a secret for one member. Only the connection's authenticated peer ID decides which
	// member's secret we send.
	member, ok := cs.net.group.Number(s.Conn().RemotePeer())
	if !ok || unencrypted(s) || !cs.admit(member, s) {
		_ = s.Reset()
		return
	}
	defer cs.release(member, s)
	cs.arrivals[member].Raise()

	hungUp := make(chan struct{})
	go func() {
		defer close(hungUp)
		_, _ = s.Read(make([]byte, 1)) // a receiver sends nothing, so this returns when it closes
	}()
	if err := cs.send(member, s, hungUp); err != nil {
		log.Debugw("cannot send our part in the ceremony", "member", cs.net.group.Member(member).Name, "err", err)
	}
	_ = s.Reset()
	<-hungUp
}

func (cs *ceremonySender) send(member int, s network.Stream, hungUp <-chan struct{}) error {
	timeout := cs.net.scaleForGroup(ceremonyIdleTimeout)
	for sent := 0; ; {
		cs.mu.Lock()
		statements, more := cs.statements, cs.more
		cs.mu.Unlock()
		for ; sent < len(statements); sent++ {
			msg, err := statements[sent].For(member)
			if err != nil {
				return err
			}
			if err := writeCeremonyFrame(s, msg, timeout); err != nil {
				return err
			}
		}
		select {
		case <-hungUp:
			return nil
		case <-more:
		case <-time.After(cs.net.scaleForGroup(ceremonyHeartbeat)):
			if err := writeCeremonyFrame(s, nil, timeout); err != nil {
				return err
			}
		}
	}
}

// admit makes s the member's only stream, and resets any older one, which may date from before the member
// restarted. It returns false if the sender is closed.
func (cs *ceremonySender) admit(member int, s network.Stream) bool {
	cs.mu.Lock()
	if cs.closed {
		cs.mu.Unlock()
		return false
	}
	old := cs.streams[member]
	cs.streams[member] = s
	cs.handlers.Add(1)
	cs.mu.Unlock()
	if old != nil {
		_ = old.Reset()
	}
	return true
}

func (cs *ceremonySender) release(member int, s network.Stream) {
	cs.mu.Lock()
	if cs.streams[member] == s {
		cs.streams[member] = nil
	}
	cs.mu.Unlock()
	cs.hangUps.Raise()
	cs.handlers.Done()
}

func (cs *ceremonySender) openStreams() []network.Stream {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(cs.streams), func(s network.Stream) bool { return s == nil })
}

// awaitHangUps waits until all receivers have closed their streams, which shows that they have finished. It
// waits for at most ceremonyLinger.
func (cs *ceremonySender) awaitHangUps(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, ceremonyLinger)
	defer cancel()
	for len(cs.openStreams()) > 0 {
		select {
		case <-ctx.Done():
			return
		case <-cs.hangUps:
		}
	}
}
