package keeper

import (
	"context"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/notices"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// A network is that of one epoch or proposal. All share one host.
type network struct {
	*bootstrap.Network
	group *keys.Group
}

func (k *Keeper) networkOf(g *keys.Group) (*bootstrap.Network, error) {
	if n, open := k.networks[g.ID()]; open {
		return n.Network, nil
	}
	n, err := k.anyNetwork().Beside(k.tasks.Context(), g, home.AddressFile(k.cfg.Dir, g))
	if err == nil {
		k.networks[g.ID()] = network{n, g}
	}
	return n, err
}

func (k *Keeper) anyNetwork() *bootstrap.Network {
	if n, open := k.networks[k.group.ID()]; open {
		return n.Network
	}
	return slices.Collect(maps.Values(k.networks))[0].Network
}

// closeSpareNetworks leaves that of the home's group file, and so always one.
func (k *Keeper) closeSpareNetworks() {
	for id, n := range k.networks {
		e := k.epochs[n.group.Epoch()]
		inUse := e != nil && e.ring.Group().ID() == id || k.ceremony != nil && k.ceremony.group.ID() == id
		if inUse || id == k.group.ID() || k.store == nil && id == k.cfg.Group.ID() {
			continue
		}
		if err := n.Close(); err != nil {
			log.Warnw("closing an epoch's network", "err", err)
		}
		delete(k.networks, id)
	}
}

// hear checks a notice on its stream's goroutine, so that no peer's signatures hold up
// the keeper.
func (k *Keeper) hear(ctx context.Context, from peer.ID, data []byte, whole bool) error {
	notice, err := change.DecodeStanding(data)
	if whole {
		notice, err = k.codec.DecodeNotice(from, data)
	}
	if err != nil {
		k.badNotices.Do(func() { log.Warnw("a peer sent a bad notice", "peer", from, "err", err) })
		return err
	}
	return k.post(ctx, func() error {
		k.machine.Hear(from, notice)
		return nil
	})
}

func (k *Keeper) lose(id peer.ID) {
	_ = k.post(context.Background(), func() error { // fails only once nobody is listening
		k.machine.Lose(time.Now(), id)
		return nil
	})
}

func (k *Keeper) postNotices() {
	contacts := k.machine.Contacts()
	admitted, posts := make([]keys.Member, 0, len(contacts)), make(map[peer.ID]notices.Post, len(contacts))
	for _, id := range slices.Sorted(maps.Keys(contacts)) {
		admitted = append(admitted, contacts[id].Member)
		posts[id] = notices.Post{Notice: k.codec.EncodeNotice(k.machine.NoticeFor(id)), Seek: contacts[id].Seek}
	}
	if !reflect.DeepEqual(admitted, k.admitted) {
		k.admitted = admitted
		k.cfg.Network.Admit(admitted)
	}
	k.board.Post(posts)
}
