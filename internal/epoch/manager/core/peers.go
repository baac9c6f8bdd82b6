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

// closeSpareNetworks leaves that of the home's group file, and so always one.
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

// serveHistory lasts until we are released, and so does any copying. A leaver copies too, as
// the next newcomers may be waiting for its list.
func (c *Core) serveHistory() {
	c.serving = true
	c.emit(ServeHistory{})
}

// MayCopy reports whether a peer is served history: a member is, and so is a leaver that is
// not released.
func MayCopy(stored Stored, id peer.ID) bool {
	c := stored.Membership
	return c.Lists(c.Latest(), id) || slices.ContainsFunc(stored.Kept, func(epoch uint64) bool { return c.Lists(epoch, id) })
}
