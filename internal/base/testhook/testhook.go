// Package testhook has the hooks through which a simulation replaces the network and the disk of an otherwise
// unchanged node. Only tests set a hook.
package testhook

import (
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p"
	"github.com/multiformats/go-multiaddr"
)

// Sockets returns the option that puts a host with those listen addresses on a simulated
// network, or nil for the real one. The option adds a TCP transport and redirects QUIC's packets.
var Sockets = func(listen []multiaddr.Multiaddr, connectTimeout time.Duration) libp2p.Option { return nil }

// Disk returns the file system for the store in dir, or nil for the real one. The files must still exist on
// the real file system, because the store locks and watches them there.
var Disk = func(dir string) vfs.FS { return nil }

// NoDelayedFlush makes stores open without Pebble's timer for flushing deletions, which only frees disk space
// sooner. In a store that has failed, that timer may wait for a mutex for ever. That is harmless in real
// time, but it stops the fake clock of a synctest bubble.
var NoDelayedFlush atomic.Bool
