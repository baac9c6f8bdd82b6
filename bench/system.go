package main

import (
	"context"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/proof"
)

// A system is one of the systems under comparison, together with one way to publish to it.
type system struct {
	// start returns once the running members are connected and ready. There is no way to stop them: each case
	// runs in its own process, and they end with that process.
	start func(context.Context, *testbed) (publisher, error)
	// limits returns the best sizes for this system: the number of messages in one call, and the number that
	// a caller may have in flight.
	limits func(spec) (batch, window int)

	ordered   bool // it keeps each sender's order, so the auditor checks that
	hasDelay  bool // its members connect through links, which can be delayed
	isLibrary bool // it can have a bully, an asker, followers and replicas
	coalesces bool // under a paced load, its callers wait to send several messages at once
}

// A publisher publishes the messages of one call for the given caller. It must not keep msgs after it
// returns.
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
	"proof":           {limits: singles}, // it starts no group; see timeProof
}

// batches returns the limits for a system that takes many messages in one call.
func batches(s spec) (batch, window int) {
	batch = s.fit(256 << 10)
	return batch, batch * s.callsUnderWay()
}

// callsUnderWay returns how many calls one caller may have in flight. About 32 in the whole group keep the
// cores busy. On delayed links more are needed, because calls spend most of their time in transit.
func (s spec) callsUnderWay() int {
	if s.delay > 0 {
		return 16
	}
	return max(1, 32/s.n)
}

// singles returns the limits for a system whose blocking call takes one message. Such a call may return long
// before the message is delivered, so many messages can be in flight. The window is so large that it never
// slows a caller, and only the system itself does.
func singles(s spec) (batch, window int) { return 1, s.fit(64 << 20) }

// A testbed holds what a system needs to start a group. The system also records in it the processes and the
// flooder that the loads need.
type testbed struct {
	spec
	dir     string // an empty folder, which is removed afterwards
	command string // path of bcrb-node
	links   *links
	deliver func(member int, msg []byte) // called for each message that a member receives
	fail    func(error)                  // ends the run

	members []*rig.Member // set if the members run in their own processes
	clients []int         // the IDs of other processes whose CPU time counts
	flooder *flooder      // if the spec has a bully

	// Only the library sets these.
	nodes    []*node.Node
	lastHost host.Host        // the last member's, if it is a host of ours
	sources  []*client.Client // for readers outside the group; see openSources
	trust    proof.Trust
}

// follow runs a member's reader on a new goroutine, and fails the run if the reader ever ends.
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
