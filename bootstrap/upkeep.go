package bootstrap

import (
	"math/rand/v2"
	"time"

	"golang.org/x/time/rate"
)

// upkeep spreads our record and asks for the others'. It never waits for a peer itself.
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
		for step := 1; step < len(n.members); step++ { // each node starts elsewhere
			member := (n.self + step) % len(n.members)
			met := &n.members[member].met
			if met.Load() && n.connected(member) && met.Swap(false) && n.missesSomeone() && greetings.Allow() {
				n.ask(member)
			}
		}
	}
}

// missesSomeone reports whether a member is out of direct reach, or has no record here.
func (n *Network) missesSomeone() bool {
	for member, serial := range n.book.serials() {
		if member != n.self && (serial == 0 || n.station.directConn(n.members[member].id) == nil) {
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
