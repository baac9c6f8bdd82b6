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

// loadState returns an empty state unless the saved one can go on at this node.
func loadState(path string, n *node.Node) (state, error) {
	// Status.GroupID would not do here, as it changes with the members.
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
	// The first versions of this program saved the ID of the epoch in which they began, and no origin.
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

// saveState replaces the file whole. If a power cut undoes the rename, the
// older state is still true, and the node's history supplies the rest.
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
