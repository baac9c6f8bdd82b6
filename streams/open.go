package streams

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// errNotServed matches the error for any protocol that a peer lacks.
var errNotServed error = multistream.ErrNotSupported[libp2p.ID]{}

// open starts a stream on an existing connection and sends the greeting and request.
func (l *link) open(ctx context.Context, request []byte, protocols ...libp2p.ID) (*conn, error) {
	c, err := l.newConn(ctx, func(ctx context.Context) (network.Stream, error) {
		return l.cfg.Host.NewStream(ctx, l.id, protocols...)
	})
	if err != nil {
		return nil, err
	}
	if err := l.ask(c, request); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (l *link) newConn(ctx context.Context, newStream func(context.Context) (network.Stream, error)) (*conn, error) {
	began, silenceTimeout := time.Now(), l.silenceTimeout()
	opening, cancel := context.WithTimeout(network.WithNoDial(ctx, "connected already"), silenceTimeout)
	defer cancel()
	s, err := newStream(opening)
	if err != nil {
		if errors.Is(opening.Err(), context.DeadlineExceeded) {
			l.dropIdleConns(began)
			return nil, silentFor(silenceTimeout)
		}
		return nil, err
	}
	c := l.attach(ctx, s, readBuffer)
	c.count = &l.received
	return c, nil
}

func (l *link) ask(c *conn, request []byte) error {
	if err := c.send(append(l.greeting.Append(nil), request...)); err != nil {
		return err
	}
	return wire.ReadReply(c.reader)
}

func (l *link) openLog(ctx context.Context, at Cursor) (*conn, error) {
	if mark := l.heardMark(); mark != (Mark{}) {
		return l.openLogAfterMark(ctx, at, mark)
	}
	own := wire.LogProtocol(l.greeting.Group)
	if l.cfg.Keyring.Group().Epoch() > 0 { // a peer that is yet to start it runs no other group
		return l.open(ctx, at.Append(nil), own)
	}
	// libp2p picks the fallback without asking if that is all it has heard of, and
	// what it has heard may be stale. Forgetting it keeps the order of preference.
	_ = l.cfg.Host.Peerstore().RemoveProtocols(l.id, wire.AnyLog)
	return l.open(ctx, at.Append(nil), own, wire.AnyLog)
}

// agreeOnLog returns a stream that the peer has accepted for its log. The host's own
// NewStream may leave that until the first write.
func (l *link) agreeOnLog(ctx context.Context) (network.Stream, error) {
	s, err := l.cfg.Host.Network().NewStream(ctx, l.id)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	id := wire.LogProtocol(l.greeting.Group)
	err = multistream.SelectProtoOrFail(id, s)
	if err == nil {
		err = s.SetProtocol(id)
	}
	if err != nil {
		_ = s.Reset()
		return nil, err
	}
	return s, nil
}
