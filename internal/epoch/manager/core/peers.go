package core

import (
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

func (c *Core) postNotices() {
	contacts := c.machine.Contacts()
	posts := make([]Post, 0, len(contacts))
	for _, id := range slices.Sorted(maps.Keys(contacts)) {
		posts = append(posts, Post{contacts[id], c.machine.NoticeFor(id)})
	}
	c.emit(PostNotices{posts})
}

// closeSpareNetworks closes the networks that no engine or ceremony uses. It keeps the network of the home's
// group file, so at least one network always stays open.
func (c *Core) closeSpareNetworks() {
	used := []keys.GroupID{c.group.ID()}
	if c.node.Stored().Membership == nil {
		used = append(used, c.cfg.Group.ID())
	}
	if c.ceremony.group != nil {
		used = append(used, c.ceremony.group.ID())
	}
	for _, e := range c.engines {
		used = append(used, e.keys.Group().ID())
	}
	c.emit(CloseNetworks{used})
}

// serveHistory starts serving history. The serving, like any copying, lasts until this member is released. Even a
// leaver goes on copying, because later newcomers may be waiting to copy the older history from it.
func (c *Core) serveHistory() {
	c.serving = true
	c.emit(ServeHistory{})
}

// MayCopy reports whether a peer may copy history from us. Members may, and so may leavers that are not
// released yet.
func MayCopy(stored Stored, id peer.ID) bool {
	c := stored.Membership
	return c.Lists(c.Latest(), id) || slices.ContainsFunc(stored.Kept, func(epoch uint64) bool { return c.Lists(epoch, id) })
}
