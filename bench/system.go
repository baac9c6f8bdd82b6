package main

import (
	"context"
	"fmt"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A system is one contender, with one way to publish to it.
type system struct {
	// start returns once the live members are connected and ready. Nothing stops them: each
	// case has a process of its own, and they end with it.
	start func(context.Context, *testbed) (publisher, error)
	// limits returns the number of messages in a call, and in a caller's window, that suit it best.
	limits func(spec) (batch, window int)

	ordered   bool // it keeps each sender's order, so the ledger demands that
	hasDelay  bool // its members connect through links, which can be delayed
	hasBully  bool
	coalesces bool // under a paced load, its callers wait for more messages to fall due
}

// A publisher makes one call for a caller. It must not keep msgs.
type publisher func(ctx context.Context, caller int, msgs [][]byte) error

var systems = map[string]system{
	"bcrb":    library(publishBatch, batches),
	"async":   library(publishAsync, batches),
	"publish": library(publishEach, singles),
	"await":   library(publishAndAwait, singles),
	"http":    library(publishOverHTTP, singles),
	"cli":     {start: startProcesses, limits: pipeLimits, ordered: true},
	"gossip":  {start: startGossip, limits: gossipLimits, hasDelay: true},
	"packed":  {start: startGossip, limits: batches, hasDelay: true, coalesces: true},
	"comet":   {start: startComet, limits: cometLimits, hasDelay: true},

	"jetstream":       {start: startJetStream(jetStreamEach), limits: singles, ordered: true},
	"jetstream-async": {start: startJetStream(jetStreamAsync), limits: jetStreamLimits, ordered: true},
	"jetstream-batch": {start: startJetStream(jetStreamBatch), limits: jetStreamLimits, ordered: true},
	"disk":            {start: startDisk, limits: batches},
}

// batches suits a system that takes many messages in a call.
func batches(s spec) (batch, window int) {
	batch = s.fit(256 << 10)
	return batch, batch * s.callsUnderWay()
}

// callsUnderWay is for one caller. About 32 in the group fill the cores, and calls that
// spend their time on the wire need more.
func (s spec) callsUnderWay() int {
	if s.delay > 0 {
		return 16
	}
	return max(1, 32/s.n)
}

// singles suits a call that takes one message and blocks. The window is so wide that only the
// system itself slows its callers, however far ahead of delivery the call returns.
func singles(s spec) (batch, window int) { return 1, s.fit(64 << 20) }

// A testbed is what a system is given to start a group, and what it leaves there for the loads.
type testbed struct {
	spec
	dir     string // empty, and removed afterwards
	command string // path of bcrb-node
	links   *links
	deliver func(member int, msg []byte) // takes what a member receives
	fail    func(error)                  // ends the run

	members []*rig.Member // if they have processes of their own
	clients []int         // the IDs of other processes whose CPU time counts
	flooder *flooder      // if the spec has a bully
}

// follow runs a member's reader, which should never end.
func (s *testbed) follow(member int, read func() error) {
	go func() { s.fail(fmt.Errorf("the reader of member %d ended: %w", member, read())) }()
}

// await polls until ready reports true.
func await(ctx context.Context, ready func() bool) error {
	for !ready() {
		if err := sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
