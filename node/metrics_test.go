package node_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestManualListsEveryMetric(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../docs/operations.md")
	noError(t, err)
	name := regexp.MustCompile(`bcrb_[a-z_]+`)
	var listed []string
	for _, row := range regexp.MustCompile(`(?m)^\|.*`).FindAllString(string(page), -1) {
		listed = append(listed, name.FindAllString(row, -1)...)
	}
	listed = slices.DeleteFunc(listed, func(name string) bool { return strings.HasPrefix(name, "bcrb_api_") }) // the server's own
	slices.Sort(listed)

	registry := prometheus.NewRegistry()
	g := nodetest.New(t, 1, node.WithMetrics(registry))
	send(t, g.Node(0), "timed")
	var gathered []string
	waitFor(t, "a phase is timed", func() bool {
		families, err := registry.Gather() // sorted by name
		noError(t, err)
		gathered = nil
		for _, family := range families {
			gathered = append(gathered, family.GetName())
		}
		return slices.Contains(gathered, "bcrb_phase_seconds")
	})
	if !slices.Equal(listed, gathered) {
		t.Errorf("docs/operations.md lists\n%q\nand a node has\n%q", listed, gathered)
	}
}
