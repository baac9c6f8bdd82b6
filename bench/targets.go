package main

import "math"

// A target is a bound on one figure. The figure is NaN if a case that it needs
// failed or did not run.
type target struct {
	what    string
	figure  float64
	unit    string
	compare comparison
	bound   float64
}

type comparison string

const (
	atLeast comparison = "≥"
	above   comparison = ">"
	atMost  comparison = "≤"
	below   comparison = "<"
)

func (t target) verdict() string {
	met := map[comparison]bool{
		atLeast: t.figure >= t.bound, above: t.figure > t.bound,
		atMost: t.figure <= t.bound, below: t.figure < t.bound,
	}[t.compare]
	switch {
	case math.IsNaN(t.figure):
		return "not measured"
	case met:
		return "met"
	}
	return "missed"
}

func (r *report) targets() []target {
	of := func(name string, figure func(result) float64) float64 {
		if res, ok := r.Results[name]; ok && res.Error == "" {
			return figure(res)
		}
		return math.NaN()
	}
	rate := func(res result) float64 { return res.Full.rate() }
	idle := func(res result) float64 { return res.Idle.Median.Seconds() }
	peak := func(res result) float64 { return float64(res.PeakBytes) / (1 << 20) }
	rest := func(res result) float64 { return 100 * res.RestCPU }
	delays := func(res result) float64 { return idle(res) / res.Spec.Delay.Seconds() }
	// Publish returns with its batch sealed, so one caller's calls are batches.
	perRoundTrip := func(res result) float64 { return rate(res) * 2 * res.Spec.Delay.Seconds() }
	ratio := func(a, b string) float64 { return of(a, rate) / of(b, rate) }
	return []target{
		{"n = 4, throughput over GossipSub's", ratio("bcrb", "gossip"), "×", atLeast, 30},
		{"n = 4, throughput over packed GossipSub's", ratio("bcrb", "packed"), "×", atLeast, 0.75},
		{"n = 4, throughput over CometBFT's", ratio("bcrb", "comet"), "×", atLeast, 6},
		{"n = 4, idle median over GossipSub's", of("bcrb", idle) / of("gossip", idle), "×", atMost, 8},
		{"n = 16, throughput over packed GossipSub's", ratio("bcrb,n=16", "packed,n=16"), "×", atLeast, 1.5},
		{"256 goroutines on `Publish` at one member, over GossipSub", ratio(oneApp, "gossip"), "×", atLeast, 10},
		{"The same spread over the four members", ratio(plainPublish, "gossip"), "×", atLeast, 10},
		{"The command line, over the library", ratio("cli", "bcrb"), "×", atLeast, 0.5},
		{"50 ms links, idle median in one-way delays", of("bcrb"+slowLinks, delays), "", atMost, 4.5},
		{"50 ms links, one sender's batches per round trip", of(oneSender, perRoundTrip), "", above, 1},
		{"Throughput with a member down, over all up", ratio("bcrb"+memberDown, "bcrb"), "×", atLeast, 1},
		{"Peak memory of a `run` process, n = 4", of("cli", peak), " MiB", below, 256},
		{"Peak memory of a `run` process, n = 16", of("cli,n=16", peak), " MiB", below, 256},
		{"CPU of an idle `run` process, n = 4", of("cli", rest), "%", below, 1},
		{"CPU of an idle `run` process, n = 16", of("cli,n=16", rest), "%", below, 1},
	}
}

func (r *report) targetsTable() table {
	t := table{{"Target", "Measured", "Goal", "Result"}}
	for _, g := range r.targets() {
		t = append(t, []string{g.what, figure(g.figure, g.unit), string(g.compare) + " " + figure(g.bound, g.unit), g.verdict()})
	}
	return t
}
