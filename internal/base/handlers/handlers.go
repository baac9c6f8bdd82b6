// Package handlers registers libp2p stream handlers so that any number of groups can share one host.
//
// A host lists its protocols to each peer in an identify message, and peers refuse such a message beyond 8
// KiB. Each group has several long protocol IDs, so only the protocols of the first few groups are listed. The
// others are unlisted, but are still served to a peer that asks for them by name.
package handlers

import (
	"slices"
	"strings"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
)

const (
	// catchAll is the protocol ID of the one handler that serves all unlisted protocols.
	catchAll protocol.ID = "/bcrb"
	// listedBytes is how much of an identify message our protocol IDs may take.
	listedBytes = 2 << 10
)

var (
	// changeMu serializes Set and Remove, and tableMu guards unlisted. A host calls lookUp while it holds a
	// lock of its own. So, to avoid a deadlock, we never call a host while holding tableMu.
	changeMu sync.Mutex
	tableMu  sync.RWMutex
	// unlisted holds the handlers of the unlisted protocols, by host. A host that has none has no entry.
	unlisted = map[protocol.Switch]map[protocol.ID]network.StreamHandler{}
)

// Set is like h.SetStreamHandler, but leaves the protocol unlisted if the identify message has no room for
// it.
func Set(h host.Host, id protocol.ID, handler network.StreamHandler) {
	changeMu.Lock()
	defer changeMu.Unlock()
	mux := h.Mux()
	if listed := mux.Protocols(); slices.Contains(listed, id) || lookUp(mux, id) == nil && ourBytes(listed)+len(id) <= listedBytes {
		h.SetStreamHandler(id, handler)
		return
	}
	tableMu.Lock()
	first := unlisted[mux] == nil
	if first {
		unlisted[mux] = map[protocol.ID]network.StreamHandler{}
	}
	unlisted[mux][id] = handler
	tableMu.Unlock()
	if first {
		h.SetStreamHandlerMatch(catchAll, func(id protocol.ID) bool { return lookUp(mux, id) != nil }, func(s network.Stream) {
			if handler := lookUp(mux, s.Protocol()); handler != nil {
				handler(s)
			} else {
				_ = s.Reset()
			}
		})
	}
}

// Remove undoes Set.
func Remove(h host.Host, id protocol.ID) {
	changeMu.Lock()
	defer changeMu.Unlock()
	mux := h.Mux()
	if lookUp(mux, id) == nil {
		h.RemoveStreamHandler(id)
		return
	}
	tableMu.Lock()
	delete(unlisted[mux], id)
	last := len(unlisted[mux]) == 0
	if last {
		delete(unlisted, mux)
	}
	tableMu.Unlock()
	if last {
		h.RemoveStreamHandler(catchAll)
	}
}

// Serves reports whether h has a handler for id, listed or not.
func Serves(h host.Host, id protocol.ID) bool {
	return lookUp(h.Mux(), id) != nil || slices.Contains(h.Mux().Protocols(), id)
}

func lookUp(mux protocol.Switch, id protocol.ID) network.StreamHandler {
	tableMu.RLock()
	defer tableMu.RUnlock()
	return unlisted[mux][id]
}

func ourBytes(listed []protocol.ID) (total int) {
	for _, id := range listed {
		if strings.HasPrefix(string(id), string(catchAll)) {
			total += len(id)
		}
	}
	return total
}
