// Package handlers lets any number of groups serve their protocols on one host.
//
// A host lists its protocols to each peer in an identify message, which peers refuse
// beyond 8 KiB, and a group has five long protocol IDs. So only those of the first few
// groups are listed. The rest are served all the same, to a peer that asks by name.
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
	// catchAll is listed in place of all that are not.
	catchAll protocol.ID = "/bcrb"
	// listedBytes is our part of an identify message.
	listedBytes = 2 << 10
)

var (
	// changeMu orders the changes to hosts. A host looks at the table under a lock of
	// its own, so it is never called with reading held.
	changeMu sync.Mutex
	tableMu  sync.RWMutex
	// unlisted has an entry only for a host that serves such protocols now.
	unlisted = map[protocol.Switch]map[protocol.ID]network.StreamHandler{}
)

// Set is like h.SetStreamHandler.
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
