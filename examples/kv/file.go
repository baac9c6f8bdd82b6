package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/bcrb-net/bcrb/node"
)

// loadState reads the saved state. It returns an empty state if there is none, or if the saved index is not
// valid at this node.
func loadState(path string, n *node.Node) (state, error) {
	// Identify the group by Status.LastingID, because Status.GroupID changes with every change of members.
	status := n.Status()
	empty := state{Group: status.LastingID, Origin: n.Origin(), Registers: make(map[string]register)}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return empty, nil
	}
	if err != nil {
		return state{}, err
	}
	s := state{Registers: make(map[string]register)}
	err = json.Unmarshal(data, &s)
	// The file belongs to this group if its Group is the ID of any of the group's epochs.
	//
	// A file may have no Origin. Its Group is then the ID of the epoch in which the map was created. If this
	// node joined or last rejoined in that epoch or before it, the node's indexes have not changed since, and
	// the saved index is still valid.
	epoch := slices.IndexFunc(n.Epochs(), func(e node.Epoch) bool { return e.GroupID == s.Group })
	if s.Origin == "" && epoch >= int(status.SinceEpoch) {
		s.Origin = empty.Origin
	}
	switch {
	case err != nil || epoch < 0 || s.Registers == nil:
		return state{}, fmt.Errorf("%s is damaged or another group's; remove it to rebuild the map from the history", path)
	case s.Origin != empty.Origin:
		return empty, nil // the node has rejoined, so the saved index would skip or repeat messages
	}
	s.Group = empty.Group
	return s, nil
}

// saveState replaces the file atomically. If a power cut undoes the rename, the older state is still
// consistent, and the node's history supplies the messages after it.
func saveState(path string, s state) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(f).Encode(s), f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}
