package bootstrap

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

const (
	fullRecord    = 16 << 10 // the most plaintext that a TLS record holds
	joinedRecords = 5
	// joinDelay bounds how long a full record is held when nothing follows it.
	joinDelay = time.Millisecond
)

// joiningTLS is libp2p's TLS on a joiningConn.
type joiningTLS struct{ *tls.Transport }

func newJoiningTLS(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (joiningTLS, error) {
	t, err := tls.New(id, key, muxers)
	return joiningTLS{t}, err
}

func (t joiningTLS) SecureInbound(ctx context.Context, c net.Conn, p peer.ID) (sec.SecureConn, error) {
	return t.Transport.SecureInbound(ctx, newJoiningConn(c), p)
}

func (t joiningTLS) SecureOutbound(ctx context.Context, c net.Conn, p peer.ID) (sec.SecureConn, error) {
	return t.Transport.SecureOutbound(ctx, newJoiningConn(c), p)
}

// A joiningConn writes several TLS records with one system call. Go's TLS makes a call for each record, and each
// call also wakes the receiver. A full record is nearly always followed by another at once, so the connection
// holds it back. A shorter record, such as one with votes, is written at once, together with any records that are
// held.
type joiningConn struct {
	net.Conn

	// lock guards the fields below. It is a channel and not a mutex for the sake of tests that use a virtual
	// clock. A write on a slow link holds the lock until that clock advances, and the clock does not advance
	// while any goroutine waits for a mutex.
	lock  chan struct{}
	held  *bytes.Buffer // nil if nothing is held
	timer *time.Timer
	err   error // the error of the first write that failed; nothing is written after that
}

var joinBuffers sync.Pool // of *bytes.Buffer

func newJoiningConn(c net.Conn) *joiningConn {
	return &joiningConn{Conn: c, lock: make(chan struct{}, 1)}
}

func (c *joiningConn) Write(record []byte) (int, error) {
	c.lock <- struct{}{}
	defer func() { <-c.lock }()
	full := len(record) >= fullRecord
	switch {
	case c.err != nil:
		return 0, c.err
	case c.held == nil && !full:
		return c.Conn.Write(record)
	case c.held == nil:
		if c.held, _ = joinBuffers.Get().(*bytes.Buffer); c.held == nil {
			c.held = new(bytes.Buffer)
		}
		c.timer = time.AfterFunc(joinDelay, func() {
			c.lock <- struct{}{}
			defer func() { <-c.lock }()
			c.flush()
		})
	}
	c.held.Write(record)
	if !full || c.held.Len() >= joinedRecords*fullRecord {
		c.flush()
	}
	if c.err != nil {
		return 0, c.err
	}
	return len(record), nil
}

// flush writes the records that are held, and closes the connection if the write fails. Otherwise a failure on
// the timer's goroutine could leave both ends waiting for the records that were lost.
func (c *joiningConn) flush() {
	if c.held == nil {
		return
	}
	c.timer.Stop()
	if _, c.err = c.Conn.Write(c.held.Bytes()); c.err != nil {
		_ = c.Close()
	}
	c.held.Reset()
	joinBuffers.Put(c.held)
	c.held = nil
}
