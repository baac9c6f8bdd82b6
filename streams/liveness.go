package streams

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/quic-go/quic-go"
)

var errSilent = errors.New("silent")

func silentFor(wait time.Duration) error {
	return fmt.Errorf("%w for %v", errSilent, wait.Truncate(time.Second))
}

// A livenessMonitor tells a slow connection from a dead one. A heartbeat may be queued behind megabytes of
// another stream, so any byte on any of our streams on the connection counts as a sign of life.
//
// We use the monitor instead of read deadlines, which see only one stream. Deadlines also trigger a bug in the
// yamux multiplexer: if one passes while yamux's send queue is full, yamux loses an update of the stream's
// flow-control window.
type livenessMonitor struct {
	link *link
	conn network.Conn

	waiting     atomic.Int32 // blocked reads; while we are not reading, silence does not count
	lastByteAt  atomic.Int64 // on Mesh.clock
	closedAfter atomic.Int64 // if we closed the connection, how long it had been silent

	// On QUIC the monitor also counts packets. QUIC delivers each stream in order, so if a full link drops
	// one packet again and again, that stream falls silent although later packets keep arriving.
	quic      *quic.Conn // nil on other transports
	packets   atomic.Uint64
	countedAt atomic.Int64 // when packets was last read, on Mesh.clock
	packetAt  atomic.Int64 // a lower bound on when the latest packet arrived, on Mesh.clock

	// link.stateMu guards these.
	streams int
	timer   *time.Timer
}

// watch returns the monitor of a connection, and creates one if necessary. The monitor runs until every
// caller has released it.
func (l *link) watch(conn network.Conn) *livenessMonitor {
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	p := l.monitors[conn.ID()]
	if p == nil {
		p = &livenessMonitor{link: l, conn: conn}
		conn.As(&p.quic)
		p.countPackets()
		p.touch()
		p.timer = time.AfterFunc(heartbeat, p.check)
		l.monitors[conn.ID()] = p
	}
	p.streams++
	return p
}

func (p *livenessMonitor) release() {
	p.link.stateMu.Lock()
	defer p.link.stateMu.Unlock()
	p.streams--
	if p.streams == 0 {
		p.timer.Stop()
		delete(p.link.monitors, p.conn.ID())
	}
}

func (p *livenessMonitor) touch() { p.lastByteAt.Store(int64(p.link.clock())) }
func (p *livenessMonitor) quiet() time.Duration {
	return p.link.clock() - time.Duration(p.lastByteAt.Load())
}

func (p *livenessMonitor) read(s network.Stream, b []byte) (int, error) {
	if p.waiting.Add(1) == 1 {
		p.touch()
	}
	n, err := s.Read(b)
	p.waiting.Add(-1)
	if n > 0 {
		p.touch()
	}
	return n, err
}

// explain replaces a stream's error with our own reason for closing the connection, if we closed it.
func (p *livenessMonitor) explain(err error) error {
	if quiet := p.closedAfter.Load(); err != nil && quiet > 0 {
		return silentFor(time.Duration(quiet))
	}
	return err
}

// silent reports whether we have waited for a byte for longer than a slow link could explain.
func (p *livenessMonitor) silent() bool {
	quiet := p.quiet()
	if p.waiting.Load() == 0 || quiet < silence {
		return false
	}
	if p.quic != nil && p.link.clock()-time.Duration(p.packetAt.Load()) < silence {
		return quiet >= p.link.busySilenceTimeout()
	}
	return quiet >= p.link.silenceTimeout()
}

// countPackets records whether QUIC has received any authenticated packet since the last call.
func (p *livenessMonitor) countPackets() {
	if p.quic == nil {
		return
	}
	before := p.countedAt.Swap(int64(p.link.clock()))
	if count := p.quic.ConnectionStats().PacketsReceived; p.packets.Swap(count) != count {
		p.packetAt.Store(before)
	}
}

func (p *livenessMonitor) check() {
	p.countPackets()
	l, quiet := p.link, p.quiet()
	lastHeard := time.Now().Add(-quiet)
	superseded := quiet >= silence && slices.ContainsFunc(l.cfg.Host.Network().ConnsToPeer(l.id), func(c network.Conn) bool {
		return c.ID() != p.conn.ID() && c.Stat().Opened.After(lastHeard)
	})
	// On a shared host we wait much longer before we close a silent connection, because the connection may be
	// full of other protocols' bytes, which we cannot see.
	if superseded || p.silent() && (!l.cfg.SharedHost || quiet >= sharedSilence) {
		p.closedAfter.Store(int64(quiet))
		_ = p.conn.Close()
		l.dropIdleConns(lastHeard)
		return
	}
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	if p.streams > 0 {
		wait := max(silence-quiet, time.Second)
		if p.quic != nil { // check at every heartbeat, to know when the last packet came
			wait = min(wait, untilBeat())
		}
		p.timer.Reset(wait)
	}
}

// dropIdleConns closes the connections to the peer that were opened before the given time and carry no stream
// of ours. They may have died unnoticed, and libp2p would keep choosing them for new streams.
func (l *link) dropIdleConns(before time.Time) {
	if l.cfg.SharedHost {
		return
	}
	for _, c := range l.cfg.Host.Network().ConnsToPeer(l.id) {
		l.stateMu.Lock()
		idle := l.monitors[c.ID()] == nil
		l.stateMu.Unlock()
		if idle && c.Stat().Opened.Before(before) {
			_ = c.Close()
		}
	}
}

// silenceTimeout returns the longest silence that we expect from a live peer. It is longer while bulk data is
// moving to or from any member, because that data may be filling the network link that all our connections
// share.
func (m *Mesh) silenceTimeout() time.Duration {
	if slices.ContainsFunc(m.links, func(l *link) bool { return l != nil && l.carriesBulk() }) {
		return m.busySilenceTimeout()
	}
	return silence
}

func (m *Mesh) busySilenceTimeout() time.Duration {
	return busySilence + time.Duration(len(m.links))*busySilencePerMember
}

func (l *link) carriesBulk() bool {
	return l.receiving.Load() > 0 || len(l.answering) > 0 || l.unreported.Load() > pieceBytes ||
		l.clock() < time.Duration(l.slowUntil.Load())
}

// clock returns the time since the mesh was made. It is monotonic, and fits in an atomic integer.
func (m *Mesh) clock() time.Duration { return time.Since(m.made) }
