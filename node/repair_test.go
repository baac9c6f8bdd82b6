package node

import (
	"testing"
	"time"
)

func TestRepairDoesNotWaitLongForAFastPeerThatStalls(t *testing.T) {
	const sender, staller, slow = 0, 1, 2
	began := time.Unix(1, 0)
	r := newRepairer(4)
	r.peers[sender] = repairPeer{online: true}
	r.peers[staller] = repairPeer{online: true, cost: time.Millisecond, busy: true, busySince: began}
	r.peers[slow] = repairPeer{online: true, cost: 40 * time.Millisecond}

	if member, ok := r.fastest(sender, began.Add(time.Millisecond)); ok {
		t.Errorf("asked member %d, though a much faster one is about to be free", member)
	}
	if member, ok := r.fastest(sender, began.Add(20*time.Millisecond)); !ok || member != slow {
		t.Errorf("got member %d, %v; want the slow one, as the fast one has stalled", member, ok)
	}
}
