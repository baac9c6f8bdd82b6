package engine

import (
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// Faults counts the misbehaviour that we have detected from each member since the node started, across all
// epochs. The counts are not stored on disk, because a faulty member could then make us write whenever it
// liked.
type Faults struct {
	mu     sync.Mutex
	byPeer map[peer.ID]*memberFaults
}

// epochFaults is the part of [Faults] for one epoch's members, indexed by member number.
type epochFaults []*memberFaults

type memberFaults struct {
	name       string
	count      atomic.Uint64
	last       atomic.Pointer[protocol.Fault]
	needsPause atomic.Bool // the member has misbehaved since we last paused its log
	logging    rate.Sometimes
}

func (f *Faults) forEpoch(group *keys.Group) (faults epochFaults) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.byPeer == nil {
		f.byPeer = map[peer.ID]*memberFaults{}
	}
	for _, m := range group.Members() {
		if f.byPeer[m.ID] == nil {
			f.byPeer[m.ID] = &memberFaults{name: m.Name, logging: rate.Sometimes{Interval: faultLogEvery}}
		}
		faults = append(faults, f.byPeer[m.ID])
	}
	return faults
}

// Of returns how many faults we have detected from a member, and the latest one.
func (f *Faults) Of(id peer.ID) (count uint64, last protocol.Fault) {
	f.mu.Lock()
	defer f.mu.Unlock()
	m := f.byPeer[id]
	if m == nil || m.count.Load() == 0 {
		return 0, ""
	}
	return m.count.Load(), *m.last.Load()
}

func (faults epochFaults) record(member int, fault protocol.Fault) {
	m := faults[member]
	m.last.Store(&fault)
	m.needsPause.Store(true)
	count := m.count.Add(1)
	m.logging.Do(func() { log.Warnw("member misbehaved", "member", m.name, "fault", fault, "total", count) })
}
