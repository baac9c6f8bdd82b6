package node_test

import (
	"fmt"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestMetricsCount(t *testing.T) {
	t.Parallel()
	registry := prometheus.NewPedanticRegistry()
	sums := func() map[string]float64 {
		families, err := registry.Gather()
		noError(t, err)
		sums := map[string]float64{}
		for _, family := range families {
			for _, m := range family.GetMetric() {
				sums[family.GetName()] += m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
			}
		}
		return sums
	}
	g := nodetest.New(t, 2, node.WithMetrics(registry))
	send(t, g.Node(0), "counted")
	for name, want := range map[string]float64{
		"bcrb_delivered_messages_total": 2, "bcrb_published_messages_total": 1, "bcrb_phase_seconds": 4, "bcrb_member_online": 4,
	} {
		waitFor(t, fmt.Sprint(name, " adds up to ", want), func() bool { return sums()[name] == want })
	}
	g.Stop(1)
	if got := sums()["bcrb_delivered_messages_total"]; got != 1 {
		t.Errorf("a closed node is still counted: %v", got)
	}
}
