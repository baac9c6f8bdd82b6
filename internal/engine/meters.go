package engine

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
)

// Meters are the metrics that an engine updates. All are required.
type Meters struct {
	Phases   *prometheus.HistogramVec // seconds from sealing a batch of ours to the end of each phase
	Writes   prometheus.Histogram     // seconds that each synced write takes
	Batches  prometheus.Counter       // batches delivered
	Bytes    prometheus.Counter       // ciphertext bytes of the batches delivered
	Repaired prometheus.Counter       // ciphertexts obtained by repair
}

var phaseEndedBy = map[protocol.Kind]string{protocol.Init: "accept", protocol.Ready: "ready", protocol.Ack: "commit", protocol.Blank: "commit"}

func (w *writer) measure(done *store.Write, began time.Time) {
	now := time.Now()
	if !done.Unsynced {
		w.meters.Writes.Observe(now.Sub(began).Seconds())
	}
	observe := func(slot protocol.Slot, phase string) {
		if slot.Sender != w.self || phase == "" {
			return
		}
		if sealed, ok := w.inFlight.SealedAt(slot.Number); ok {
			w.meters.Phases.WithLabelValues(phase).Observe(now.Sub(sealed).Seconds())
		}
	}
	for i := range done.Frames {
		observe(done.Frames[i].Slot, phaseEndedBy[done.Frames[i].Kind])
	}
	for _, d := range done.Deliveries {
		observe(d.Slot, "deliver")
		w.meters.Batches.Inc()
		w.meters.Bytes.Add(float64(d.Size))
	}
}
