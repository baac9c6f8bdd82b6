//go:build unix

package connlimit

import "syscall"

func descriptorLimit() uint64 {
	const usual = 1024
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return usual
	}
	return uint64(limit.Cur) //nolint:unconvert // signed on some systems
}
