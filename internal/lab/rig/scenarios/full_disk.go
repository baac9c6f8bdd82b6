//go:build linux

package main

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// fullDisk checks that a node whose disk fills stops with one line, loses nothing and resumes.
// The disk is a tmpfs, for which scripts/rig.sh makes a mount namespace.
func fullDisk(g *group) {
	m := g.members[0]
	check(os.Rename(m.Home, m.Home+".original"))
	check(os.Mkdir(m.Home, 0o700))
	if err := syscall.Mount("tmpfs", m.Home, "tmpfs", 0, "size=48m,mode=700"); err != nil {
		failf("mounting a tmpfs: %w", err)
	}
	defer syscall.Unmount(m.Home, syscall.MNT_DETACH) //nolint:errcheck // the namespace ends anyway
	must(output(command(g.ctx, "cp", "-a", m.Home+".original/.", m.Home)))
	g.start(g.members[1:]...)

	ballast := filepath.Join(m.Home, "ballast")
	for _, size := range []int{2000, 100_000} { // in Pebble, and in segment files
		g.together(m.runUntilFull, func() {
			g.await(rig.Ready, m)
			fillDisk(ballast, 200_000)
			for err := error(nil); err == nil; {
				_, err = m.attempt(g.ctx, 1, size)
			}
		})
		fillDisk(ballast, 0)
		m.runUntilFull()
		m.run("export") // which needs no room

		check(os.Remove(ballast))
		g.start(m)
		g.rest()
		g.stop(m)
	}
	g.start(m)
	delivered := g.judge().Delivered

	g.stop(m)
	check(syscall.Mount("", m.Home, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	if lines := uint64(strings.Count(m.run("export"), "\n") + 1); lines != delivered {
		failf("on a read-only disk, export prints %d of %d messages", lines, delivered)
	}
}

func (m *member) runUntilFull() {
	const cause = "the disk is full"
	said := m.refuses(cause, "run", m.Flags...)
	if last := said[strings.LastIndexByte(said, '\n')+1:]; !strings.Contains(last, cause) {
		failf("the node's last line does not give the cause: %s", said)
	}
}

// fillDisk extends a file until only so many bytes are free.
func fillDisk(path string, free int64) {
	file := must(os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	defer file.Close()
	var disk syscall.Statfs_t
	check(syscall.Statfs(path, &disk))
	must(file.Write(make([]byte, int64(disk.Bavail)*int64(disk.Bsize)-free))) //nolint:unconvert // Bsize has 32 bits on some processors
}
