package rig

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// DiesWithParent returns attributes with which a child process is killed when this one ends, however it ends.
func DiesWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }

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
