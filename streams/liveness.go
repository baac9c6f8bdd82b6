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

// A monitor tells a slow connection from a dead one. A heartbeat may queue behind
// megabytes of another stream, so any byte on any of our streams counts as life.
//
// It takes the place of deadlines, which would also cost yamux a window update if
// one passed while its send queue was full.
type livenessMonitor struct {
	link *link
	conn network.Conn

	waiting     atomic.Int32 // reads that are blocked; a pause of our own is no silence
	lastByteAt  atomic.Int64 // on Mesh.clock
	closedAfter atomic.Int64 // the silence for which we closed it, if we did

	// QUIC delivers each stream in order, so one packet that a full link drops again and
	// again silences a stream, while the packets behind it keep arriving.
	quic      *quic.Conn // nil on other transports
	packets   atomic.Uint64
	countedAt atomic.Int64 // on Mesh.clock
	packetAt  atomic.Int64 // the last time of counting that a packet has followed

	// Under link.stateMu.
	streams int
	timer   *time.Timer
}

// watch returns the pulse of a connection, which lasts until each caller releases it.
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

// explain gives the reason why we closed the connection, if we did.
func (p *livenessMonitor) explain(err error) error {
	if quiet := p.closedAfter.Load(); err != nil && quiet > 0 {
		return silentFor(time.Duration(quiet))
	}
	return err
}

// silent reports whether we have waited longer than a slow link would explain.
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

// countPackets notes whether QUIC has had authentic packets since the last call.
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
	// On a shared host the connection may be full of bytes that we cannot see.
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
		if p.quic != nil { // so that we know to within a heartbeat when the last packet came
			wait = min(wait, untilBeat())
		}
		p.timer.Reset(wait)
	}
}

// dropIdleConns closes older connections that carry no stream of ours. They may have
// died unnoticed, and libp2p would go on choosing them for new streams.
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

// silenceTimeout is the longest silence of a live peer. Bulk data to or from any member
// may be filling the link that they all share.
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

// clock is monotonic, and fits an atomic.
func (m *Mesh) clock() time.Duration { return time.Since(m.made) }
