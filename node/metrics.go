package node

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/keys"
)

// metrics is the node's prometheus.Collector. Every value that Status also has is read from Status at each
// scrape, so the two never disagree.
type metrics struct {
	status func() Status
	meters engine.Meters

	ofNode   []statusMetric[Status]
	ofMember []statusMetric[MemberStatus]
}

type statusMetric[T Status | MemberStatus] struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(*T) float64
}

// historyMetrics returns the metrics that a replica has too.
func historyMetrics(labels prometheus.Labels) []statusMetric[Status] {
	desc := func(name, help string) *prometheus.Desc { return prometheus.NewDesc(name, help, nil, labels) }
	const gauge, total = prometheus.GaugeValue, prometheus.CounterValue
	return []statusMetric[Status]{
		{desc("bcrb_ready", "1 if the node can deliver."), gauge, func(s *Status) float64 { return oneIf(s.Ready) }},
		{desc("bcrb_delivered_messages_total", "Messages delivered."), total, func(s *Status) float64 { return float64(s.Delivered) }},
		{desc("bcrb_disk_bytes", "Size of the store."), gauge, func(s *Status) float64 { return float64(s.DiskBytes) }},
		{desc("bcrb_epoch", "Changes of members so far."), gauge, func(s *Status) float64 { return float64(s.Epoch) }},
	}
}

func newMetrics(g *keys.Group, id *keys.Identity, status func() Status) *metrics {
	labels := prometheus.Labels{"group": g.FirstID().Fingerprint(), "node": id.Name()}
	histogram := func(name, help string) prometheus.HistogramOpts {
		return prometheus.HistogramOpts{Name: name, Help: help, ConstLabels: labels, Buckets: prometheus.ExponentialBuckets(125e-6, 2, 18)}
	}
	counter := func(name, help string) prometheus.Counter {
		return prometheus.NewCounter(prometheus.CounterOpts{Name: name, Help: help, ConstLabels: labels})
	}
	desc := func(name, help string, by ...string) *prometheus.Desc {
		return prometheus.NewDesc(name, help, by, labels)
	}
	const gauge, total = prometheus.GaugeValue, prometheus.CounterValue
	return &metrics{
		status: status,
		meters: engine.Meters{
			Phases:   prometheus.NewHistogramVec(histogram("bcrb_phase_seconds", "Time from encrypting one of this member's batches to the end of each phase."), []string{"phase"}),
			Writes:   prometheus.NewHistogram(histogram("bcrb_write_seconds", "Time taken by one synced write.")),
			Batches:  counter("bcrb_delivered_batches_total", "Batches delivered."),
			Bytes:    counter("bcrb_delivered_bytes_total", "Bytes delivered, as encrypted."),
			Repaired: counter("bcrb_repaired_batches_total", "Batches that this node had to ask for, outside their sender's log."),
		},
		ofNode: append(historyMetrics(labels), []statusMetric[Status]{
			{desc("bcrb_published_messages_total", "Messages that this member has published."), total, func(s *Status) float64 { return float64(s.Published) }},
			{desc("bcrb_pending_messages", "This member's messages that are accepted and not yet delivered. Once it has left, those that are lost."), gauge, func(s *Status) float64 { return float64(s.Pending) }},
			{desc("bcrb_blocked_votes", "Votes that wait until this node has committed their causes."), gauge, func(s *Status) float64 { return float64(s.BlockedVotes) }},
			{desc("bcrb_open_proposals", "Changes of members that wait or are under way."), gauge, func(s *Status) float64 { return float64(len(s.Proposals)) }},
			{desc("bcrb_closing", "1 while publishing pauses for a change of members."), gauge, func(s *Status) float64 { return oneIf(s.Closing) }},
			{desc("bcrb_uncopied_messages", "Messages from before this member joined that it may yet copy."), gauge, func(s *Status) float64 { return oneIf(!s.HistoryComplete && !s.Released) * float64(s.Oldest-1) }},
		}...),
		ofMember: []statusMetric[MemberStatus]{
			{desc("bcrb_member_online", "1 if the member is online.", "member"), gauge, func(m *MemberStatus) float64 { return oneIf(m.Online) }},
			{desc("bcrb_member_lag_batches", "Batches committed here that the member has not acknowledged.", "member"), gauge, func(m *MemberStatus) float64 { return float64(m.Lag) }},
			{desc("bcrb_member_ahead_frames", "Frames of the member's log not yet read here.", "member"), gauge, func(m *MemberStatus) float64 { return float64(m.Ahead) }},
			{desc("bcrb_member_held_bytes", "Bytes of history over retain that is kept for the member.", "member"), gauge, func(m *MemberStatus) float64 { return float64(m.HeldBytes) }},
			{desc("bcrb_member_held_back", "1 if votes for the member's batches are being delayed.", "member"), gauge, func(m *MemberStatus) float64 { return oneIf(m.HeldBack != "") }},
			{desc("bcrb_member_faults_total", "Times that the member has provably broken the protocol.", "member"), total, func(m *MemberStatus) float64 { return float64(m.Faults) }},
		},
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func (m *metrics) live() []prometheus.Collector {
	return []prometheus.Collector{m.meters.Phases, m.meters.Writes, m.meters.Batches, m.meters.Bytes, m.meters.Repaired}
}

func (m *metrics) Describe(out chan<- *prometheus.Desc) {
	for _, collector := range m.live() {
		collector.Describe(out)
	}
	for _, r := range m.ofNode {
		out <- r.desc
	}
	for _, r := range m.ofMember {
		out <- r.desc
	}
}

func (m *metrics) Collect(out chan<- prometheus.Metric) {
	for _, collector := range m.live() {
		collector.Collect(out)
	}
	status := m.status()
	for _, r := range m.ofNode {
		out <- prometheus.MustNewConstMetric(r.desc, r.kind, r.value(&status))
	}
	for _, r := range m.ofMember {
		for _, member := range status.Members {
			out <- prometheus.MustNewConstMetric(r.desc, r.kind, r.value(&member), member.Name)
		}
	}
}
