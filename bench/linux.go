package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// threadTime returns the CPU time of the calling thread.
func threadTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // every Linux has this clock
	return time.Duration(t.Nano())
}

// A socket is one end of a TCP connection. The kernel counts its bytes, so every
// system is measured alike, with its framing and encryption, and at no cost during
// a load.
type socket struct {
	ends     [2]netip.AddrPort
	received uint64
}

// tcpSockets returns this process's sockets that have received anything, by cookie.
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
		ends := [2]netip.AddrPort{addrPort(unix.Getsockname(fd)), addrPort(unix.Getpeername(fd))}
		// The descriptor may have passed to another socket meanwhile.
		again, againErr := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_COOKIE)
		if errors.Join(cookieErr, infoErr, againErr) == nil && again == cookie && info.Bytes_received > 0 {
			sockets[cookie] = socket{ends, info.Bytes_received}
		}
	}
	return sockets, nil
}

// addrPort is not valid for the far end of a connection that has been reset.
func addrPort(a unix.Sockaddr, err error) netip.AddrPort {
	ip4, ok := a.(*unix.SockaddrInet4)
	if err != nil || !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(netip.AddrFrom4(ip4.Addr), uint16(ip4.Port))
}

// holdPort binds a loopback port without listening, so that connections to it
// are refused and no other program can take it.
func holdPort(port int) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), "port "+strconv.Itoa(port))
	if err := unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: port}); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// checkDisk refuses a folder that is in memory, where a sync costs nothing,
// and returns its free bytes.
func checkDisk(dir string) (int64, error) {
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil {
		return 0, fmt.Errorf("%s: %w; name a folder on a disk with --dir", dir, err)
	}
	if fs.Type == unix.TMPFS_MAGIC {
		return 0, fmt.Errorf("%s is in memory, where syncs are free; name a folder on a disk with --dir", dir)
	}
	return int64(fs.Bavail) * fs.Bsize, nil
}

// settleDisk finishes the writes that one case would leave to the next.
func settleDisk(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return unix.Syncfs(int(f.Fd()))
}
