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

// errNotServed matches, with errors.Is, the error for any protocol that a peer does not serve.
var errNotServed error = multistream.ErrNotSupported[libp2p.ID]{}

// open starts a stream on an existing connection, sends the greeting and the request, and reads the peer's
// reply.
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
	// After epoch 0, do not fall back on wire.AnyLog. A peer that has not started this epoch yet would answer
	// there that it runs another group.
	if l.cfg.Keyring.Group().Epoch() > 0 {
		return l.open(ctx, at.Append(nil), own)
	}
	// We offer two protocols: our group's log, and the fallback wire.AnyLog. If libp2p has seen this peer serve
	// only the fallback, it picks the fallback without asking the peer. But the peer may have started our group
	// since. So make libp2p forget the fallback, and it will try our group's protocol first.
	_ = l.cfg.Host.Peerstore().RemoveProtocols(l.id, wire.AnyLog)
	return l.open(ctx, at.Append(nil), own, wire.AnyLog)
}

// agreeOnLog opens a stream and waits until the peer has accepted the log's protocol on it. The host's own
// NewStream may put off that negotiation until the first write.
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
