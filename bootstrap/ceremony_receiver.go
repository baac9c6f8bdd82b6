package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/dkg"
)

// A ceremonyEvent brings a message from a member. If message is nil, problem says why we cannot receive from
// that member.
type ceremonyEvent struct {
	member  int
	message []byte
	problem error
}

// A ceremonyReceiver keeps a stream open to one member, and passes that member's messages on as events.
type ceremonyReceiver struct {
	net       *Network
	protocols []protocol.ID
	member    int
	events    chan<- ceremonyEvent
	arrived   <-chan struct{} // the member has opened a stream to us, so it is online
}

func (l ceremonyReceiver) run(ctx context.Context) {
	attempts := rate.NewLimiter(rate.Every(ceremonyRetry/10), burst) // limits attempts however often arrived fires
	for attempts.Wait(ctx) == nil && l.tell(ctx, ceremonyEvent{member: l.member, problem: l.attempt(ctx)}) {
		select {
		case <-ctx.Done():
			return
		case <-l.arrived:
		case <-time.After(ceremonyRetry/2 + rand.N(ceremonyRetry)):
		}
	}
}

func (l ceremonyReceiver) tell(ctx context.Context, e ceremonyEvent) bool {
	select {
	case <-ctx.Done():
		return false
	case l.events <- e:
		return true
	}
}

// attempt receives messages for as long as one stream lasts, and returns why the stream ended. The same cause
// always gives the same text, so that the progress report changes only when something is new.
func (l ceremonyReceiver) attempt(ctx context.Context) error {
	if err := l.net.Connect(ctx, l.member); err != nil {
		return fmt.Errorf("%w (%w)", errUnreachable, err)
	}
	err := l.listen(ctx)
	m := l.net.group.Member(l.member)
	log.Debugw("cannot hear a member's part in the ceremony", "member", m.Name, "err", err)
	if errors.Is(err, errCeremonyFrame) || errors.Is(err, errUnencrypted) {
		return err
	}
	theirs, err := l.net.Host().Peerstore().GetProtocols(m.ID)
	serves := slices.ContainsFunc(l.protocols, func(id protocol.ID) bool { return slices.Contains(theirs, id) })
	if err != nil || !l.net.connected(l.member) || serves {
		return fmt.Errorf("%w (it hung up)", errUnreachable)
	}
	return explainRefusal(l.net.group, theirs)
}

func (l ceremonyReceiver) listen(ctx context.Context) error {
	timeout := l.net.scaleForGroup(ceremonyIdleTimeout)
	opening, cancel := context.WithTimeout(network.WithNoDial(ctx, "just connected"), timeout)
	defer cancel()
	s, err := l.net.Host().NewStream(opening, l.net.group.Member(l.member).ID, l.protocols...)
	if err != nil {
		return err
	}
	defer func() { _ = s.Reset() }()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if unencrypted(s) {
		return errUnencrypted
	}
	for messages := 0; ; {
		_ = s.SetReadDeadline(time.Now().Add(timeout)) // not all transports have deadlines
		msg, err := readCeremonyFrame(s)
		if e, ok := errors.AsType[net.Error](err); ok && e.Timeout() {
			// Close the connection too. It is probably dead, and our next stream would otherwise use it
			// again.
			_ = s.Conn().Close()
		}
		if err != nil {
			return err
		}
		if len(msg) == 0 {
			continue
		}
		messages++
		if messages > dkg.MaxStatements {
			return errCeremonyFrame
		}
		if !l.tell(ctx, ceremonyEvent{member: l.member, message: msg}) {
			return ctx.Err()
		}
	}
}
