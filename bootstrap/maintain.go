package bootstrap

import (
	"math/rand/v2"
	"time"

	"golang.org/x/time/rate"
)

// maintain spreads our record and asks for the others'. It never waits for a peer itself.
func (n *Network) maintain() {
	ticker := time.NewTicker(maintenanceInterval)
	defer ticker.Stop()
	// A forming group makes n² connections. The limit keeps exchanges to a few a node.
	newConnExchanges := rate.NewLimiter(rate.Every(maintenanceInterval), burst)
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
			if n.isMissingMember() || now.Sub(lastAsked) >= exchangeInterval {
				lastAsked = now
				n.askAnyone()
			}
		}
		for step := 1; step < len(n.members); step++ { // each node starts elsewhere
			member := (n.self + step) % len(n.members)
			newlyConnected := &n.members[member].newlyConnected
			if newlyConnected.Load() && n.connected(member) && newlyConnected.Swap(false) && n.isMissingMember() && newConnExchanges.Allow() {
				n.ask(member)
			}
		}
	}
}

// isMissingMember reports whether a member is out of direct reach, or has no record here.
func (n *Network) isMissingMember() bool {
	for member, serial := range n.addrBook.serials() {
		if member != n.self && (serial == 0 || n.sharedHost.directConn(n.members[member].id) == nil) {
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
