package chat

import (
	"context"

	"github.com/bcrb-net/bcrb/cmd/bcrb-node/internal/describe"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

// A snapshot is a node's status, with the list of the group's epochs.
type snapshot struct {
	node.Status
	epochs []node.Epoch // empty until the first change of members
}

// fetchSnapshot asks the node for its status. It also asks for the list of epochs, but only if that list has
// changed since the earlier snapshot last was taken.
func fetchSnapshot(ctx context.Context, c *client.Client, last snapshot) (snapshot, error) {
	status, err := c.Status(ctx)
	now := snapshot{Status: status}
	switch {
	case err != nil || status.Epoch == 0 && !status.Left:
	case status.GroupID == last.GroupID && status.Left == last.Left:
		now.epochs = last.epochs
	default:
		now.epochs, err = c.Epochs(ctx)
	}
	return now, err
}

// origin returns the node's index origin, as [node.Node.Origin] does. The origin stays the same through
// changes of members, and changes only when this member rejoins.
func (s snapshot) origin() string {
	group := s.GroupID
	if s.SinceEpoch < uint64(len(s.epochs)) {
		group = s.epochs[s.SinceEpoch].GroupID
	}
	return group + "/" + s.ID.String()
}

// drawChanges returns the rows that say who joined and left, for each epoch whose first index is in s.
func (m *model) drawChanges(s span) (rows []string) {
	epochs := m.status.epochs
	for i := 1; i < len(epochs); i++ {
		if s.first <= epochs[i].FirstIndex && epochs[i].FirstIndex <= s.last {
			rows = append(rows, m.drawDivider(clean(describe.Change(epochs[i-1], epochs[i])))...)
		}
	}
	return rows
}

// drawLastChanges returns the rows that say who joined and left after the last message on the screen.
func (m *model) drawLastChanges() []string {
	switch {
	case !m.history.following():
		return nil
	case m.history.held == span{}:
		return m.drawChanges(span{m.status.Delivered + 1, m.status.Delivered + 1})
	}
	next := m.history.held.last + 1
	return m.drawChanges(span{m.history.before(next).index + 1, next})
}
