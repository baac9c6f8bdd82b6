package rig

import (
	"errors"
	"io/fs"
	"path/filepath"
	"syscall"
)

// PIDs returns the IDs of the processes of members that are up.
func PIDs(members ...*Member) []int {
	pids := make([]int, len(members))
	for i, m := range members {
		pids[i] = m.process.Pid
	}
	return pids
}

// DiskUse returns the largest of the homes by the blocks it takes, as du counts.
func DiskUse(members ...*Member) (most int64, err error) {
	for _, m := range members {
		var total int64
		err := filepath.Walk(m.Home, func(_ string, info fs.FileInfo, err error) error {
			if err == nil {
				total += info.Sys().(*syscall.Stat_t).Blocks * 512
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
		most = max(most, total)
	}
	return most, nil
}
