package main

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// A topic is some targets that can be measured without the others.
type topic string

const (
	waitTopic       topic = "wait"
	idleTopic       topic = "idle"
	throughputTopic topic = "throughput"
	publishTopic    topic = "publish"
	fairnessTopic   topic = "fairness"
	commandTopic    topic = "command"
)

var topics = []topic{waitTopic, idleTopic, throughputTopic, publishTopic, fairnessTopic, commandTopic}

// among takes no choice to mean every topic.
func (t topic) among(chosen []topic) bool { return len(chosen) == 0 || slices.Contains(chosen, t) }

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

// of returns a figure of the named case. It is NaN too if the load behind it did not run.
func (r *report) of(name string, figure func(result) float64) float64 {
	if res, ok := r.Results[name]; ok && res.Error == "" {
		if x := figure(res); x > 0 && !math.IsInf(x, 0) {
			return x
		}
	}
	return math.NaN()
}

func (r *report) targets() map[topic][]target {
	rate := func(res result) float64 { return res.Full.rate() }
	ratio := func(a, b string) float64 { return r.of(a, rate) / r.of(b, rate) }
	peak := func(res result) float64 { return float64(res.PeakBytes) / (1 << 20) }
	rest := func(res result) float64 { return 100 * res.RestCPU }
	// Publish returns with its batch sealed, so one caller's calls are batches.
	perRoundTrip := func(res result) float64 { return rate(res) * 2 * res.Spec.Delay.Seconds() }
	return map[topic][]target{
		waitTopic: r.waitTargets(),
		idleTopic: r.idleTargets(),
		throughputTopic: {
			{"n = 4, throughput over GossipSub's", ratio("bcrb", "gossip"), "×", atLeast, 30},
			{"n = 4, throughput over CometBFT's", ratio("bcrb", "comet"), "×", atLeast, 6},
			{"n = 4, throughput over packed GossipSub's", ratio("bcrb", "packed"), "×", atLeast, 1.8},
			{"n = 16, throughput over packed GossipSub's", ratio("bcrb,n=16", "packed,n=16"), "×", atLeast, 3},
			{"n = 31, throughput over packed GossipSub's", ratio("bcrb,n=31", "packed,n=31"), "×", atLeast, 1},
			{"Throughput with a member down, over all up", ratio("bcrb"+memberDown, "bcrb"), "×", atLeast, 1},
		},
		publishTopic: {
			{"64 goroutines a member on `Publish`, over the release", ratio(plainPublish, releasePublish), "×", atLeast, 2},
			{"256 goroutines on `Publish` at one member, over GossipSub", ratio(oneApp, "gossip"), "×", atLeast, 10},
			{"A goroutine a member on `PublishAsync`, over `PublishBatch`", ratio("async", "bcrb"), "×", atLeast, 0.5},
			{"50 ms links, one sender's batches per round trip", r.of(oneSender, perRoundTrip), "", above, 1},
		},
		fairnessTopic: r.fairnessTargets(),
		commandTopic: {
			{"The command line, over the library", ratio("cli", "bcrb"), "×", atLeast, 0.5},
			{"Peak memory of a `run` process, n = 4", r.of("cli", peak), " MiB", below, 256},
			{"Peak memory of a `run` process, n = 16", r.of("cli,n=16", peak), " MiB", below, 256},
			{"CPU of an idle `run` process, n = 4", r.of("cli", rest), "%", below, 1},
			{"CPU of an idle `run` process, n = 16", r.of("cli,n=16", rest), "%", below, 1},
		},
	}
}

func (r *report) overRelease(n int, wait func(result) time.Duration) float64 {
	figure := func(res result) float64 { return wait(res).Seconds() }
	return r.of(withMembers("bcrb", n), figure) / r.of(withMembers("release", n), figure)
}

func (r *report) waitTargets() (targets []target) {
	for _, n := range pacedSizes {
		for _, rate := range workingRates {
			load := fmt.Sprintf("n = %d at %s", n, figure(float64(rate), "/s"))
			median := r.overRelease(n, func(res result) time.Duration { return res.AtRate[rate].Median })
			p99 := r.overRelease(n, func(res result) time.Duration { return res.AtRate[rate].P99 })
			targets = append(targets,
				target{load + ", median over the release's", median, "×", atMost, 1.0 / 3},
				target{load + ", 99th percentile over the release's", p99, "×", atMost, 0.5})
		}
	}
	return targets
}

func (r *report) idleTargets() (targets []target) {
	for _, n := range pacedSizes {
		median := r.overRelease(n, func(res result) time.Duration { return res.Idle.Median })
		targets = append(targets, target{fmt.Sprintf("n = %d, idle median over the release's", n), median, "×", atMost, 0.6})
	}
	delays := func(res result) float64 { return res.Idle.Median.Seconds() / res.Spec.Delay.Seconds() }
	return append(targets,
		target{"50 ms links, idle median in one-way delays", r.of("bcrb"+slowLinks, delays), "", atMost, 3.4},
		target{"The same with a member down", r.of("bcrb"+slowLinks+memberDown, delays), "", atMost, 4.4})
}

func (r *report) fairnessTargets() (targets []target) {
	for _, b := range bullyings {
		name, beside := withBully("bcrb", b), "Beside a flood of "+b.title()
		targets = append(targets,
			target{beside + ", the rate that the others keep", r.of(name, result.keptPercent), "%", atLeast, 60},
			target{beside + ", a light sender's median over idle", r.of(name, result.lightOverIdle), "×", atMost, 10})
	}
	return targets
}

func (r *report) targetsTable(chosen ...topic) table {
	t, targets := table{{"Target", "Measured", "Goal", "Result"}}, r.targets()
	for _, topic := range topics {
		if !topic.among(chosen) {
			continue
		}
		for _, g := range targets[topic] {
			t = append(t, []string{g.what, figure(g.figure, g.unit), string(g.compare) + " " + figure(g.bound, g.unit), g.verdict()})
		}
	}
	return t
}
