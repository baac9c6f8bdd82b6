package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// A socket is one end of a TCP connection. The kernel counts its bytes, so every system is measured in the
// same way, including its framing and encryption, and at no cost during a load.
type socket struct {
	local, peer netip.AddrPort
	received    uint64
}

// tcpSockets returns this process's TCP sockets that have received any bytes. The keys are the kernel's
// unique socket cookies.
func tcpSockets() (map[uint64]socket, error) {
	fds, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		return nil, err
	}
	sockets := map[uint64]socket{}
	for _, entry := range fds {
		fd, err := strconv.Atoi(entry.Name())
		if err != nil {
			return nil, err
		}
		cookie, cookieErr := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_COOKIE)
		info, infoErr := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		local, peer := addrPort(unix.Getsockname(fd)), addrPort(unix.Getpeername(fd))
		// Read the cookie again, because the descriptor may have been reused for another socket meanwhile.
		again, againErr := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_COOKIE)
		if errors.Join(cookieErr, infoErr, againErr) == nil && again == cookie && info.Bytes_received > 0 {
			sockets[cookie] = socket{local, peer, info.Bytes_received}
		}
	}
	return sockets, nil
}

// addrPort converts the result of Getsockname or Getpeername. It returns the zero value after an error, as
// for the far end of a connection that has been reset.
func addrPort(a unix.Sockaddr, err error) netip.AddrPort {
	ip4, ok := a.(*unix.SockaddrInet4)
	if err != nil || !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(netip.AddrFrom4(ip4.Addr), uint16(ip4.Port))
}

// checkDisk refuses a folder that is in memory, where a sync costs nothing.
func checkDisk(dir string) error {
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil {
		return fmt.Errorf("%s: %w; name a folder on a disk with --dir", dir, err)
	}
	if fs.Type == unix.TMPFS_MAGIC {
		return fmt.Errorf("%s is in memory, where syncs are free; name a folder on a disk with --dir", dir)
	}
	return nil
}

// flushDisk syncs the file system, so that one case's pending writes do not slow down the next case.
func flushDisk(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return unix.Syncfs(int(f.Fd()))
}
