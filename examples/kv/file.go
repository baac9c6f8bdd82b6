package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

func loadState(path, group string) (state, error) {
	s := state{Group: group, Registers: make(map[string]register)}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	}
	if err != nil {
		return state{}, err
	}
	if err := json.Unmarshal(data, &s); err != nil || s.Group != group || s.Registers == nil {
		return state{}, fmt.Errorf("%s is damaged or another group's; remove it to rebuild the map from the history", path)
	}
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
