//go:build linux

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A size is a number of bytes.
type size int64

const memoryLimit size = 256 << 20

func (s size) String() string { return fmt.Sprintf("%.1f MiB", float64(s)/(1<<20)) }

// peakMemory returns the most that any of the members' processes has had resident.
func peakMemory(members ...*member) size {
	return size(must(rig.PeakMemory(rig.PIDs(processes(members)...))))
}

// diskUse returns the size of the largest home. Like du, it counts the blocks in use.
func diskUse(members ...*member) (most size) {
	for _, m := range members {
		var total size
		check(filepath.Walk(m.Home, func(_ string, info fs.FileInfo, err error) error {
			if err == nil {
				total += size(info.Sys().(*syscall.Stat_t).Blocks * 512)
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			return nil
		}))
		most = max(most, total)
	}
	return most
}

// timeRestart returns the time from SIGKILL until the member can deliver again.
func (m *member) timeRestart() time.Duration {
	kill(m)
	began := time.Now()
	m.g.start(m)
	return since(began)
}
