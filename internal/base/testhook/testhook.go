// Package testhook holds the places where a simulation replaces the operating system under
// a node that is otherwise as shipped. Only tests set a hook.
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

// Disk returns the file system of the store in dir, or nil for the real one. The files must be
// real all the same, since the store locks and watches them.
var Disk = func(dir string) vfs.FS { return nil }

// NoDelayedFlush opens stores without Pebble's timer for flushing deletions, which only returns room
// sooner. In a store that has failed, that timer may wait for a mutex for ever. This is harmless in
// real time, but it stops the clock of a synctest bubble.
var NoDelayedFlush atomic.Bool
