package bootstrap

import (
	"math/rand/v2"
	"time"

	"golang.org/x/time/rate"
)

// maintain is the loop that publishes our address record and asks other members for theirs. It never waits
// for a peer.
func (n *Network) maintain() {
	ticker := time.NewTicker(maintenanceInterval)
	defer ticker.Stop()
	// A group that is starting makes n² connections. This limit keeps each node from starting an exchange on
	// every one of them.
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
		for step := 1; step < len(n.members); step++ { // start after ourselves, so each node has a different order
			member := (n.self + step) % len(n.members)
			newlyConnected := &n.members[member].newlyConnected
			if newlyConnected.Load() && n.connected(member) && newlyConnected.Swap(false) && n.isMissingMember() && newConnExchanges.Allow() {
				n.ask(member)
			}
		}
	}
}

// isMissingMember reports whether there is a member to which we have no direct connection, or of which we
// have no address record.
func (n *Network) isMissingMember() bool {
	for member, serial := range n.addrBook.serials() {
		if member != n.self && (serial == 0 || n.sharedHost.directConn(n.members[member].id) == nil) {
			return true
		}
	}
	return false
}

// askAnyone starts an exchange with a random connected member. The choice is random so that no faulty member
// can withhold a record from us for long.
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
