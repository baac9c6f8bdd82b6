package main

import (
	"context"
	"time"
)

// A group is a running system: the live members of a spec, connected and
// ready to deliver.
type group interface {
	// publish sends msgs from a member. It must not keep them.
	publish(ctx context.Context, member int, msgs [][]byte) error
	// close stops every member. No delivery follows it.
	close() error
}

// A site is what a system is given to start a group.
type site struct {
	spec
	dir     string // empty, and removed afterwards
	command string // path of bcrb-node
	links   *links
	// deliver takes what a member receives, from one goroutine per member.
	deliver func(member int, msg []byte)
	// fail ends the run when a member breaks down.
	fail func(error)
}

// A system is one contender, with the way of driving it that suits it best.
type system struct {
	title   string
	ordered bool // keeps each sender's order, so the ledger demands it
	stores  bool // every member writes every message to disk
	// library is bcrb in the harness's process. It holds its callers up by itself and
	// never drops a message, so a paced load needs no window.
	library bool
	// start returns a group to be closed even with an error.
	start  func(context.Context, site) (group, error)
	batch  func(spec) int
	window func(spec) int
	linger func(spec) time.Duration
}

var systems = map[string]system{
	"bcrb": {
		title: "bcrb", ordered: true, stores: true, library: true, start: startLibrary,
		batch: libraryBatch, window: batchWindow,
	},
	// The same, in a child process that was compiled against the release.
	"release": {
		title: "bcrb, first release", ordered: true, stores: true, library: true, start: startLibrary,
		batch: libraryBatch, window: batchWindow,
	},
	"async": {
		title: "bcrb, PublishAsync", ordered: true, stores: true, library: true, start: startAsync,
		batch: libraryBatch, window: batchWindow,
	},
	"cli": {
		title: "bcrb-node", ordered: true, stores: true, start: startProcesses,
		batch:  func(s spec) int { return s.fit(64 << 10) },
		window: func(s spec) int { return s.fit(64 << 20 / s.N) },
	},
	"gossip": {
		title: "GossipSub", start: startGossip,
		batch: func(spec) int { return 1 }, window: gossipWindow,
	},
	"packed": {
		title: "GossipSub, packed", start: startGossip,
		batch: packSize, window: batchWindow, linger: packLinger,
	},
	"comet": {
		title: "CometBFT", stores: true, start: startComet,
		batch: func(s spec) int { return s.fit(16 << 10) }, window: cometWindow,
	},
	"none": {
		title: "The harness alone", ordered: true, start: startDirect,
		batch: libraryBatch, window: batchWindow,
	},
}

func libraryBatch(s spec) int {
	if s.N > 16 {
		return s.fit(64 << 10)
	}
	return s.fit(256 << 10)
}

func packSize(s spec) int {
	if s.N >= 16 {
		return s.fit(64 << 10)
	}
	return s.fit(256 << 10)
}

// batchWindow keeps about 32 calls under way in the group, which fills the
// cores, and more where calls are small or spend their time on the wire.
func batchWindow(s spec) int {
	calls := max(1, 32/s.N)
	if s.Delay > 0 {
		calls = 16
	}
	return max(calls*s.Batch, min(64, s.fit(64<<10)))
}

func gossipWindow(s spec) int {
	if s.Delay > 0 {
		return min(512, s.fit(16<<20))
	}
	return min(max(2, 128/s.N), s.fit(8<<20))
}

// packLinger spaces the packs so that their signatures and duplicates, which
// grow with n², leave most of the cores free. Sending each pack as soon as
// possible would saturate them at any load.
func packLinger(s spec) time.Duration {
	return time.Duration(s.N*s.N) * time.Millisecond / 4
}

// cometWindow is also the size of a block, as only its proposer's messages
// are in one.
func cometWindow(s spec) int { return max(4, min(4096, s.fit(4<<20))) }
