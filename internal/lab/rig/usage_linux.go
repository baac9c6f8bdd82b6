package rig

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// PIDs returns the IDs of the processes of members that are up.
func PIDs(members ...*Member) []int {
	pids := make([]int, len(members))
	for i, m := range members {
		pids[i] = m.process.Pid
	}
	return pids
}

// PeakMemory returns the most bytes that any of the processes has had resident.
func PeakMemory(pids []int) (peak int64, err error) {
	for _, pid := range pids {
		value, err := ProcField(fmt.Sprintf("/proc/%d/status", pid), "VmHWM")
		if err != nil {
			return 0, err
		}
		kib, err := strconv.ParseInt(strings.TrimSuffix(value, " kB"), 10, 64)
		if err != nil {
			return 0, fmt.Errorf("read the peak memory of process %d: %w", pid, err)
		}
		peak = max(peak, kib<<10)
	}
	return peak, nil
}

// CPUTimes returns the user and system time of each process, to the nanosecond.
func CPUTimes(pids []int) ([]time.Duration, error) {
	times := make([]time.Duration, len(pids))
	for i, pid := range pids {
		var t unix.Timespec
		clock := int32(^pid<<3 | 2) // what clock_getcpuclockid(3) returns
		if err := unix.ClockGettime(clock, &t); err != nil {
			return nil, fmt.Errorf("read the CPU time of process %d: %w", pid, err)
		}
		times[i] = time.Duration(t.Nano())
	}
	return times, nil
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

// ProcField returns the value of the first line "name: value" in a file.
func ProcField(path, name string) (string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value), nil
		}
	}
	return "", fmt.Errorf("%s has no %s", path, name)
}
