package manager

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/history"
	"github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
)

const copyRetry = 2 * time.Second

// HasPassedFirstEpoch reports whether a connected peer has moved on from epoch 0. That is so if the peer
// announces that it serves the group's history, but not the log of epoch 0. A node starts serving history after
// it has started its epochs, and stops serving history before it stops them. So a node in epoch 0 never announces
// history without the log, even while it is starting or stopping.
func HasPassedFirstEpoch(h host.Host, first keys.GroupID, id peer.ID) bool {
	served, _ := h.Peerstore().SupportsProtocols(id, history.ProtocolID(first), wire.LogProtocol(first)) // empty on an error
	return len(served) == 1 && served[0] == history.ProtocolID(first)
}

func (mgr *Manager) serveHistory() {
	s := mgr.store
	mgr.stopServing = history.Serve(mgr.cfg.Network.Host(), mgr.cfg.Group.FirstID(), s, func(id peer.ID) bool { return core.MayCopy(storedIn(s), id) })
}

// copyHistory copies the history, and tries again if members have listed a false history. It does not return that
// error, which would stop this node: the liars are members of an ended epoch, and must not have that power.
func (mgr *Manager) copyHistory(ctx context.Context) error {
	defer mgr.woken.Raise()
	net := mgr.cfg.Network
	cfg := history.Config{Host: net.Host(), First: mgr.cfg.Group.FirstID(), Store: mgr.store, Reach: net.Reach, GiveUp: mgr.released, Control: &mgr.copying}
	for {
		err := history.Copy(ctx, cfg)
		if !errors.Is(err, history.ErrFalseHistory) && !osfile.IsTransient(err) {
			return err
		}
		log.Warnw("the copying of history is held up", "err", err)
		if err := task.Sleep(ctx, copyRetry); err != nil {
			return err
		}
	}
}

// CopyWithout tells the copying of history not to wait any longer for the members with those names.
func (mgr *Manager) CopyWithout(names []string) error {
	s := mgr.store
	summary := s.Summary()
	if !summary.Copying {
		return nil // so that repeating the call is no error
	}
	sources := slices.DeleteFunc(s.Membership().Members(summary.Since-1), func(p membership.Person) bool { return p.ID == mgr.self() })
	var ids []peer.ID
	for _, name := range names {
		i := slices.IndexFunc(sources, func(p membership.Person) bool { return strings.EqualFold(p.Name, name) })
		if i < 0 {
			var known []string
			for _, p := range sources {
				known = append(known, p.Name)
			}
			slices.Sort(known)
			return fmt.Errorf("this node copies from no member named %.80q; it copies from %s, of epoch %d", name, display.List(known), summary.Since-1)
		}
		ids = append(ids, sources[i].ID)
	}
	mgr.copying.GoOnWithout(ids...)
	return nil
}

// CopyWaitingFor names the members without which the copying of history cannot go on.
func (mgr *Manager) CopyWaitingFor(s *State) []string {
	ids, _ := mgr.copying.Waiting()
	names, c := []string{}, s.Store.Membership()
	for _, id := range ids {
		author, _ := c.Author(id)
		names = append(names, c.Roster[author].Name)
	}
	slices.Sort(names)
	return names
}
