package manager

import (
	"context"
	"reflect"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/epoch/notices"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// A network is the network of one epoch or one proposal. All networks share one host.
type network struct {
	*bootstrap.Network
	group *keys.Group
}

func (mgr *Manager) networkOf(g *keys.Group) (*bootstrap.Network, error) {
	if n, open := mgr.networks[g.ID()]; open {
		return n.Network, nil
	}
	n, err := mgr.cfg.Network.Beside(mgr.tasks.Context(), g, home.AddressFile(mgr.cfg.Dir, g))
	if err == nil {
		mgr.networks[g.ID()] = network{n, g}
	}
	return n, err
}

func (mgr *Manager) closeNetworks(except []keys.GroupID) {
	for id, n := range mgr.networks {
		if slices.Contains(except, id) {
			continue
		}
		if err := n.Close(); err != nil {
			log.Warnw("closing an epoch's network", "err", err)
		}
		delete(mgr.networks, id)
	}
}

// hear decodes a notice and checks its signatures. It runs on the goroutine of the peer's stream, so that no
// peer can slow the manager down with signatures to check.
func (mgr *Manager) hear(ctx context.Context, from peer.ID, data []byte, whole bool) error {
	notice, err := change.DecodePrefix(data)
	if whole {
		notice, err = mgr.codec.DecodeNotice(from, data)
	}
	if err != nil {
		mgr.badNotices.Do(func() { log.Warnw("a peer sent a bad notice", "peer", from, "err", err) })
		return err
	}
	return mgr.post(ctx, core.Heard{From: from, Notice: notice})
}

func (mgr *Manager) lose(id peer.ID) {
	_ = mgr.post(context.Background(), core.Lost{Peer: id}) // fails only if the manager has stopped
}

func (mgr *Manager) postNotices(all []core.Post) {
	admitted, posts := make([]keys.Member, 0, len(all)), make(map[peer.ID]notices.Post, len(all))
	for _, p := range all {
		admitted = append(admitted, p.To.Member)
		posts[p.To.ID] = notices.Post{Notice: mgr.codec.EncodeNotice(p.Notice), Seek: p.To.Seek}
	}
	if !reflect.DeepEqual(admitted, mgr.admitted) {
		mgr.admitted = admitted
		mgr.cfg.Network.Admit(admitted)
	}
	mgr.noticeService.Post(posts)
}
