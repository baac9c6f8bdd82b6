//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// figure returns the number that follows name at the start of a line.
func figure(text []byte, name string) (int64, error) {
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == name {
			return strconv.ParseInt(fields[1], 10, 64)
		}
	}
	return 0, fmt.Errorf("no figure for %s", name)
}

// peakMemory returns the most that any of the processes has had resident.
func peakMemory(members ...*rig.Member) (peak int64, err error) {
	for _, m := range members {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", m.PID()))
		if err != nil {
			return 0, err
		}
		kib, err := figure(text, "VmHWM:")
		if err != nil {
			return 0, err
		}
		peak = max(peak, kib<<10)
	}
	return peak, nil
}

// diskUse returns the largest of the homes by the blocks it takes, as du counts.
func diskUse(members ...*rig.Member) (most int64, err error) {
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

type handles struct{ goroutines, descriptors int64 }

// countHandles reads a member that serves metrics on its spare port.
func countHandles(ctx context.Context, m *rig.Member) (h handles, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+rig.Addr(m.Spare)+"/metrics", nil)
	if err != nil {
		return h, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return h, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return h, err
	}
	if h.goroutines, err = figure(text, "go_goroutines"); err != nil {
		return h, err
	}
	h.descriptors, err = figure(text, "process_open_fds")
	return h, err
}
