package repair

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// planProbe tests whether our own link is the reason why a ciphertext is arriving slowly. The probe is a
// timed request for READYs, because that answer is small and has a known size.
func (r *round) planProbe() (Request, bool) {
	if !r.slowTransfer || r.trialFetch || r.hasSpareBandwidth() || r.waitsUntil(r.tested.Add(r.probeInterval())) {
		return Request{}, false
	}
	var sending []int // peers whose answer would queue behind the slow transfer
	for i := range r.peers {
		if r.peers[i].Receiving || r.peers[i].awaited {
			sending = append(sending, i)
		}
	}
	member, ok := r.cheapest(nobody, sending)
	if !ok {
		return Request{}, false
	}
	r.tested, r.testBytes = r.now, probeBytes
	r.wakeAt(r.now.Add(r.probeInterval()))
	probe := r.request(member, slices.Repeat([]wire.Query{{Slot: probedSlot}}, wire.MaxQueries))
	probe.probe = true
	return probe, true
}

// probeInterval returns the time between two tests of our link. It is long enough that tests use only a small
// part of the link. But probes follow each other quickly until more than f peers have been measured, because
// until then a slow result could come from faulty peers alone.
func (r *round) probeInterval() time.Duration {
	rest := min(probeIntervalFactor*timeFor(r.testBytes, 1/r.rate), maxProbeInterval)
	if faults := (len(r.peers) - 1) / 3; r.measured <= faults && r.testBytes == probeBytes {
		return min(rest, r.timeout)
	}
	return rest
}
