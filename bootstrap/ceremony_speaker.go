package bootstrap

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/dkg"
)

// A ceremonySpeaker sends our statements to every member that comes to listen.
type ceremonySpeaker struct {
	net      *Network
	arrivals []task.Signal // by member: signalled when it opens a stream
	hangUps  task.Signal   // signalled when any stream ends
	handlers sync.WaitGroup
	close    func() // stops it and waits; safe to repeat

	mu         sync.Mutex
	statements []dkg.Statement
	more       chan struct{}    // closed and replaced when statements grows
	streams    []network.Stream // by member, so nobody holds more than one
	closed     bool
}

func (n *Network) speak(statements []dkg.Statement) *ceremonySpeaker {
	sp := &ceremonySpeaker{
		net:        n,
		arrivals:   make([]task.Signal, n.group.Size()),
		hangUps:    task.NewSignal(),
		statements: statements,
		more:       make(chan struct{}),
		streams:    make([]network.Stream, n.group.Size()),
	}
	for i := range sp.arrivals {
		sp.arrivals[i] = task.NewSignal()
	}
	ctx, cancel := context.WithCancel(n.ctx)
	serving, ended := make(chan struct{}), make(chan struct{})
	sp.close = cancel
	if n.tasks.Go(func() { sp.serve(ctx, serving, ended) }) {
		<-serving
		sp.close = func() {
			cancel()
			<-ended
		}
	}
	return sp
}

// serve is a task of the network, so that no handler outlives that on a host that does.
func (sp *ceremonySpeaker) serve(ctx context.Context, serving, ended chan<- struct{}) {
	defer close(ended)
	h, id := sp.net.Host(), ceremonyProtocol(sp.net.group)
	handlers.Set(h, id, sp.handle)
	close(serving)
	<-ctx.Done()

	sp.mu.Lock()
	sp.closed = true
	sp.mu.Unlock()
	handlers.Remove(h, id)
	for _, s := range sp.openStreams() {
		_ = s.Reset()
	}
	sp.handlers.Wait()
}

func (sp *ceremonySpeaker) update(statements []dkg.Statement) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	if len(statements) > len(sp.statements) {
		sp.statements = statements
		close(sp.more)
		sp.more = make(chan struct{})
	}
}

func (sp *ceremonySpeaker) handle(s network.Stream) {
	// The authenticated peer ID alone decides whose share goes into a deal.
	member, ok := sp.net.group.Number(s.Conn().RemotePeer())
	if !ok || unencrypted(s) || !sp.admit(member, s) {
		_ = s.Reset()
		return
	}
	defer sp.release(member, s)
	sp.arrivals[member].Raise()

	hungUp := make(chan struct{})
	go func() {
		defer close(hungUp)
		_, _ = s.Read(make([]byte, 1)) // a listener sends nothing
	}()
	if err := sp.send(member, s, hungUp); err != nil {
		log.Debugw("cannot send our part in the ceremony", "member", sp.net.group.Member(member).Name, "err", err)
	}
	_ = s.Reset()
	<-hungUp
}

func (sp *ceremonySpeaker) send(member int, s network.Stream, hungUp <-chan struct{}) error {
	patience := sp.net.stretch(ceremonySilence)
	for sent := 0; ; {
		sp.mu.Lock()
		statements, more := sp.statements, sp.more
		sp.mu.Unlock()
		for ; sent < len(statements); sent++ {
			msg, err := statements[sent].For(member)
			if err != nil {
				return err
			}
			if err := writeCeremonyFrame(s, msg, patience); err != nil {
				return err
			}
		}
		select {
		case <-hungUp:
			return nil
		case <-more:
		case <-time.After(sp.net.stretch(ceremonyHeartbeat)):
			if err := writeCeremonyFrame(s, nil, patience); err != nil {
				return err
			}
		}
	}
}

// admit prefers the newer of a member's streams: the older may date from before its restart.
func (sp *ceremonySpeaker) admit(member int, s network.Stream) bool {
	sp.mu.Lock()
	if sp.closed {
		sp.mu.Unlock()
		return false
	}
	old := sp.streams[member]
	sp.streams[member] = s
	sp.handlers.Add(1)
	sp.mu.Unlock()
	if old != nil {
		_ = old.Reset()
	}
	return true
}

func (sp *ceremonySpeaker) release(member int, s network.Stream) {
	sp.mu.Lock()
	if sp.streams[member] == s {
		sp.streams[member] = nil
	}
	sp.mu.Unlock()
	sp.hangUps.Raise()
	sp.handlers.Done()
}

func (sp *ceremonySpeaker) openStreams() []network.Stream {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(sp.streams), func(s network.Stream) bool { return s == nil })
}

// awaitHangUps gives the listeners a moment to finish, which they show by hanging up.
func (sp *ceremonySpeaker) awaitHangUps(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, ceremonyFarewell)
	defer cancel()
	for len(sp.openStreams()) > 0 {
		select {
		case <-ctx.Done():
			return
		case <-sp.hangUps:
		}
	}
}
