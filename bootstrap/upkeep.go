package bootstrap

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/time/rate"
)

// watchMembers notes each new connection with a member, once it is identified.
func (n *Network) watchMembers() error {
	events, err := n.host.EventBus().Subscribe(new(event.EvtPeerIdentificationCompleted))
	if err != nil {
		return fmt.Errorf("watch for connections: %w", err)
	}
	n.onClose(events.Close)
	n.tasks.Go(func() {
		for e := range events.Out() {
			n.identified(e.(event.EvtPeerIdentificationCompleted))
		}
	})
	return nil
}

func (n *Network) identified(e event.EvtPeerIdentificationCompleted) {
	member, ok := n.group.Number(e.Peer)
	if !ok {
		return
	}
	c := n.members[member]
	// Only a connection that we dialled shows how a NAT maps our port.
	if e.Conn.Stat().Direction == network.DirOutbound && !isRelayed(e.Conn.RemoteMultiaddr()) && isTCPOrQUIC(e.ObservedAddr) {
		c.mu.Lock()
		c.seesUsAt = e.ObservedAddr
		c.mu.Unlock()
	}
	c.met.Store(true)
	n.changed.Raise()
}

// upkeep starts whatever is due, and never waits for a peer itself.
func (n *Network) upkeep() {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	// A forming group makes n² connections. The limit keeps exchanges to a few a node.
	greetings := rate.NewLimiter(rate.Every(upkeepInterval), burst)
	var lastAsked time.Time
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-n.changed:
		case now := <-ticker.C:
			if err := n.refreshRecord(); err != nil {
				log.Warn(err)
			}
			n.publishRecord(now)
			if n.missesSomeone() || now.Sub(lastAsked) >= exchangeInterval {
				lastAsked = now
				n.askAnyone()
			}
		}
		for step := 1; step < len(n.members); step++ { // each node starts elsewhere, so few dials cross
			n.tend((n.self+step)%len(n.members), greetings)
		}
	}
}

func (n *Network) tend(member int, greetings *rate.Limiter) {
	c := n.members[member]
	if !n.connected(member) {
		// Callers of Connect would get there too, but up to a second later.
		if c.moved.Load() {
			n.goOnce(&c.dialling, func() {
				c.moved.Store(false)
				_ = n.Connect(n.ctx, member)
			})
		}
		return
	}
	c.moved.Store(false)
	if c.met.Swap(false) && n.missesSomeone() && greetings.Allow() {
		n.ask(member)
	}
	n.keepReservation(member)
	n.keepUpgrading(member)
}

// missesSomeone reports whether a member is out of direct reach, or has no record here.
func (n *Network) missesSomeone() bool {
	for member, serial := range n.book.serials() {
		if member != n.self && (serial == 0 || n.directConn(member) == nil) {
			return true
		}
	}
	return false
}

// askAnyone picks at random, so that no member can keep a record from us for long.
func (n *Network) askAnyone() {
	for _, member := range rand.Perm(len(n.members)) {
		if n.connected(member) && n.ask(member) {
			return
		}
	}
}

func (n *Network) ask(member int) bool {
	return n.goOnce(&n.members[member].exchanging, func() { n.exchangeWith(member) })
}
