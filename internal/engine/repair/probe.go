package repair

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// planProbe finds out whether it is our own link that makes a ciphertext crawl. It
// times a request for READYs, whose answer is small but of a known size.
func (r *round) planProbe() (Request, bool) {
	if !r.slowTransfer || r.trialFetch || r.hasSpareBandwidth() || r.waitsUntil(r.tested.Add(r.probeInterval())) {
		return Request{}, false
	}
	var sending []int // an answer of theirs would queue behind what crawls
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

// probeInterval keeps tests to a small part of the link. But a slow result is believed only
// once a correct member must be among those measured.
func (r *round) probeInterval() time.Duration {
	rest := min(probeIntervalFactor*timeFor(r.testBytes, 1/r.rate), maxProbeInterval)
	if faults := (len(r.peers) - 1) / 3; r.measured <= faults && r.testBytes == probeBytes {
		return min(rest, r.timeout)
	}
	return rest
}
