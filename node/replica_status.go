package node

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
)

// ReplicaStatus is the part of a [Status] that only a replica has.
type ReplicaStatus struct {
	// TrustedEpoch is the number of the epoch that the replica will trust when it starts again.
	TrustedEpoch uint64         `json:"trusted_epoch"`
	Sources      []SourceStatus `json:"sources"` // in the order in which they were given
}

// SourceStatus describes one source of a replica.
type SourceStatus struct {
	Name      string `json:"name"`              // its URL, for a source on the network
	Following bool   `json:"following"`         // the replica is copying from this source now
	Problem   string `json:"problem,omitempty"` // why the replica last moved on from it, until it works again
	// Faults counts the source's pages that have failed verification since the replica was opened.
	Faults uint64 `json:"faults"`
}

// Status returns a snapshot of the replica. Ready means that it is following a source. It serves what it has
// whether or not it is ready. Members lists the latest epoch that it knows, and none of them counts as online,
// since a replica has no links to them. Uncopied counts the messages before the replica's start.
func (r *Replica) Status() Status {
	known, summary, roster := r.epochs.Load(), r.store.Summary(), r.store.Membership()
	e := known.latest()
	s := Status{
		Group: e.Name(), GroupID: e.ID().String(), LastingID: e.FirstID().String(), Fingerprint: e.ID().Fingerprint(),
		Name: "replica", ID: r.ID(), Epoch: e.Number(), Protocol: e.Protocol(), Order: keys.OrderOf(e.Protocol()),
		Quorum:    len(e.Members()) - e.Faults(),
		Delivered: summary.Delivered, Oldest: summary.Oldest, DiskBytes: r.store.DiskBytes(), Retain: r.retain, HistoryComplete: true,
		Addrs: []string{}, CopyWaitingFor: []string{}, Proposals: []Proposal{}, Rejoining: []string{}, Notes: []string{},
		Replica: &ReplicaStatus{TrustedEpoch: known.Trusted, Sources: r.sources.status()},
	}
	s.Ready = r.Err() == nil && slices.ContainsFunc(s.Replica.Sources, func(source SourceStatus) bool { return source.Following })
	for _, member := range e.Members() {
		m := MemberStatus{Name: member.Name, ID: member.ID}
		if author, found := roster.Author(member.ID); found && author < len(summary.Senders) {
			m.Delivered = summary.Senders[author].Seq
		}
		s.Members = append(s.Members, m)
	}
	for _, count := range r.store.Uncopied() {
		s.Uncopied += count
	}
	if s.Uncopied > 0 {
		s.Notes = append(s.Notes, fmt.Sprintf("this copy begins after %s that its source no longer kept; that start is the source's word, and only what follows it is proven",
			display.Count(s.Uncopied, "message")))
	}
	if warning := known.Chain[known.Trusted-known.Chain[0].Number():].Warning(); warning != "" {
		s.Notes = append(s.Notes, warning)
	}
	return s
}

// newReplicaMetrics returns those metrics of a member that a replica has too, and the metrics of its sources.
func newReplicaMetrics(group keys.GroupID, id peer.ID, status func() Status) prometheus.Collector {
	labels := prometheus.Labels{"group": group.Fingerprint(), "node": id.String()}
	shared := historyMetrics(labels)
	following := prometheus.NewDesc("bcrb_source_following", "1 if the replica is copying from the source.", []string{"source"}, labels)
	faults := prometheus.NewDesc("bcrb_source_faults_total", "Pages from the source that failed verification.", []string{"source"}, labels)
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		s := status()
		for _, m := range shared {
			out <- prometheus.MustNewConstMetric(m.desc, m.kind, m.value(&s))
		}
		for _, source := range s.Replica.Sources {
			out <- prometheus.MustNewConstMetric(following, prometheus.GaugeValue, oneIf(source.Following), source.Name)
			out <- prometheus.MustNewConstMetric(faults, prometheus.CounterValue, float64(source.Faults), source.Name)
		}
	})
}
