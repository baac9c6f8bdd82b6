package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

const (
	manual = "docs/performance.md"

	trickle, lowRate, highRate load = "4", "2000", "20000"
)

// A table is a generated part of a page of the docs. The benchmark measures exactly the cases whose figures the
// cells look up. So adding a row or a column is enough to have its case measured.
type table struct {
	name, page string
	cells      func(lookup) [][]string
	everyRound bool // if false, the whole suite runs its cases in only half of the rounds
}

// tables are in the order in which their cases run.
var tables = []table{
	{"targets", manual, targetCells(targets), true},
	{"ceiling", manual, grid("Writers", []row{{"disk,n=1", "1"}, {"disk,n=4", "4"}},
		column{"Small sync, ms", idleWait.cell}, syncedBytes, rate), true},
	{"headline", "README.md", grid("", []row{
		{"bcrb", "bcrb, `PublishBatch`"},
		{"async", "bcrb, `PublishAsync` for each message"},
		{"jetstream-async,n=3", "NATS JetStream, three servers that sync"},
		{"gossip", "GossipSub"},
		{"packed", "GossipSub, up to 1,024 messages a publish"},
		{"comet", "CometBFT"},
	},
		plain("Wait at 2,000/s, ms", lowRate, medianWait), plain("Wait at 20,000/s, ms", highRate, medianWait),
		plain("Wait when idle, ms", idle, medianWait), plain("Most messages/s", full, throughput)), false},
	{"wait", manual, grid("System|n", slices.Concat(
		rowsOf("", "4", "bcrb", "async", "gossip", "packed", "comet"),
		rowsOf(",n=3", "3", "jetstream-async"),
		rowsOf(",n=16", "16", "bcrb", "packed"),
	),
		idleWait, wait("At 2,000/s, ms", lowRate), plain("Cores busy", lowRate, coresBusy),
		wait("At 20,000/s, ms", highRate), plain("Cores busy", highRate, coresBusy)), false},
	{"fairness", manual, grid("Flood", []row{{"bcrb,bully=4194304", "4 MiB messages"}, {"bcrb,bully=1", "Tiny batches"}},
		spread("Messages/s before", full, throughput), spread("During", bullied, throughput), plain("Kept, %", bullied, keptPercent),
		plain("Bully's batches/s", bullied, bullyRate), idleWait, wait("Light sender, ms", light)), false},
	{"members", manual, grid("System|n", slices.Concat(
		rowsOf(",n=3", "3", "jetstream-async"),
		rowsOf("", "4", "bcrb", "gossip", "packed", "comet"),
		rowsOf(",n=7", "7", "bcrb", "packed"),
		rowsOf(",n=16", "16", "bcrb", "packed"),
		rowsOf(",n=31", "31", "bcrb", "packed"),
		rowsOf(",n=31,batch=256", "31, calls of 256", "bcrb", "packed"),
	), costs...), false},
	{"sizes", manual, grid("System|Size", slices.Concat(
		rowsOf(",size=32", "32 B", "bcrb", "packed"),
		rowsOf(",size=4096", "4 KiB", "bcrb", "packed"),
		rowsOf(",size=1048576", "1 MiB", "bcrb", "gossip", "comet"),
	), costs...), false},
	{"trouble", manual, grid("System|Trouble", slices.Concat(
		rowsOf(",down=1", "a member down", "bcrb", "packed", "comet"),
		rowsOf(",delay=50ms", "50 ms links", "bcrb", "packed", "comet"),
	), costs...), false},
	{"interfaces", manual, grid("Interface|Callers", []row{
		{"bcrb", "`PublishBatch`|1 at each member"},
		{"async", "`PublishAsync`|1 at each member"},
		{"publish,callers=64", "`Publish`|64 at each member"},
		{"publish,senders=1,callers=256", "`Publish`|256 at one member"},
		{"publish,senders=1", "`Publish`|1"},
		{"publish,senders=1,delay=50ms", "`Publish`, 50 ms links|1"},
		{"await,callers=64", "`Publish`, then `AwaitDelivery`|64 at each member"},
		{"await,senders=1", "`Publish`, then `AwaitDelivery`|1"},
		{"http,callers=64", "An HTTP request for each message|64 at each member"},
		{"http,senders=1", "An HTTP request for each message|1"},
		{"jetstream-batch,n=3", "JetStream, batch publishing|1 at each server"},
		{"jetstream-async,n=3", "JetStream, `PublishAsync`|1 at each server"},
		{"jetstream,n=3,callers=64", "JetStream, `Publish`|64 at each server"},
		{"jetstream,n=3,senders=1", "JetStream, `Publish`|1"},
	}, rate, cpu, peak), false},
	{"command", manual, grid("n", []row{{"cli", "4"}, {"cli,n=16", "16"}},
		rate, idleWait, cpu, peak, plain("At rest, % of a core", rest, corePercent)), false},
	{"order-targets", manual, targetCells(orderTargets), true},
	{"order-delays", manual, orderDelayCells, true},
	{"order-members", manual, orderMemberCells, false},
	{"order-wire", manual, orderWireCells, false},
	{"proofs-size", manual, grid("n|Epochs", []row{
		{"proof", "4|1"}, {"proof,n=31", "31|1"}, {"proof,epochs=100", "4|100"}, {"proof,n=31,epochs=100", "31|100"},
	}, plain("Bytes beyond the message", full, proofBytes), spread("Parsing and verifying, ms", full, medianWait)), true},
	{"proofs-askers", manual, grid("Asker|Asks for", []row{
		{"bcrb,asker=member", "A member|proofs"}, {"bcrb,asker=member,pages=true", "A member|pages"},
		{"bcrb,asker=token", "A token|proofs"}, {"bcrb,asker=token,pages=true", "A token|pages"},
	}, spread("Messages/s without it", asked, baselineRate), spread("With it", asked, throughput),
		spread("Kept, %", asked, keptPercent), plain("Answers/s", asked, answerRate)), true},
	{"proofs-history", manual, grid("Source", []row{{"bcrb,replicas=0", "A member"}, {"bcrb,replicas=1", "A replica"}},
		spread("Plain, messages/s", history, baselineRate), spread("Verified", history, throughput),
		spread("Verified, % of plain", history, keptPercent)), true},
	{"proofs-live", manual, liveCells, true},
	{"proofs-followers", manual, grid("Followers|Read from", []row{
		{"bcrb,followers=10", "10|the members"},
		{"bcrb,followers=10,replicas=5", "10|the tree"},
		{"bcrb,followers=1000,replicas=5", "1,000|the tree"},
	}, plain("Requests for signatures", trickle, signRequests), spread("Members' wire bytes", trickle, wireBytes),
		plain("CPU of all, µs", trickle, cpuTime), wait("Wait, ms", trickle)), true},
}

var (
	rate     = spread("Messages/s", full, throughput)
	idleWait = wait("Idle, ms", idle)
	cpu      = plain("CPU, µs", full, cpuTime)
	peak     = plain("Peak MiB", full, peakMemory)
	costs    = []column{rate, idleWait, cpu, plain("Wire bytes", full, wireBytes), peak}

	syncedBytes = column{"Large writes, MB/s in all", func(look lookup, name string) string {
		s, _ := parseSpec(name) // a bad name fails when the case runs
		return figure(look(name, full, throughput).median() * float64(s.n*s.size) / 1e6)
	}}
)

// A row is one case in a table. labels holds the row's leading cells, separated by "|".
type row struct{ name, labels string }

// rowsOf returns a row for each of the systems, all with the same settings.
func rowsOf(settings, label string, systems ...string) (rows []row) {
	titles := map[string]string{
		"bcrb": "bcrb", "async": "bcrb, PublishAsync", "gossip": "GossipSub", "packed": "GossipSub, packed", "comet": "CometBFT",
		"jetstream-async": "JetStream",
	}
	for _, system := range systems {
		rows = append(rows, row{system + settings, titles[system] + "|" + label})
	}
	return rows
}

type column struct {
	heading string
	cell    func(look lookup, name string) string
}

// plain is a column of medians.
func plain(heading string, l load, u unit) column {
	return column{heading, func(look lookup, name string) string { return figure(look(name, l, u).median()) }}
}

// spread is a column of medians with their spread.
func spread(heading string, l load, u unit) column {
	return column{heading, func(look lookup, name string) string { return look(name, l, u).String() }}
}

// wait is a column of median waits and 99th percentiles.
func wait(heading string, l load) column {
	return column{heading, func(look lookup, name string) string {
		return look(name, l, medianWait).String() + " / " + figure(look(name, l, tailWait).median())
	}}
}

// grid makes a table with the given rows and columns. corner holds the headings above the rows' labels,
// separated by "|".
func grid(corner string, rows []row, columns ...column) func(lookup) [][]string {
	return func(look lookup) [][]string {
		cells := [][]string{strings.Split(corner, "|")}
		for _, c := range columns {
			cells[0] = append(cells[0], c.heading)
		}
		for _, r := range rows {
			line := strings.Split(r.labels, "|")
			for _, c := range columns {
				line = append(line, c.cell(look, r.name))
			}
			cells = append(cells, line)
		}
		return cells
	}
}

// liveCells compares the wait until every member has a message with the wait until a verifying follower at every
// member has it too.
func liveCells(look lookup) [][]string {
	const links, roundTrip = "bcrb,delay=50ms", 100 // ms
	cells := [][]string{{"Load", "Plain, ms", "Verified, ms", "Round trips added"}}
	for _, r := range []row{{string(idle), "Idle"}, {string(lowRate), "2,000 messages/s"}} {
		l, verified := load(r.name), links+",followers=4"
		added := look(verified, l, medianWait).median() - look(links, l, medianWait).median()
		cells = append(cells, []string{r.labels, wait("", l).cell(look, links), wait("", l).cell(look, verified), figure(added / roundTrip)})
	}
	return cells
}

// A target is a bound on the ratio of one case's median to another's. For the full load it is a minimum on
// the ratio of throughputs. For the idle load it is a maximum on the ratio of median waits.
type target struct {
	what, ours, theirs string
	load               load
	bound              float64
}

var targets = []target{
	{"One blocking caller, against JetStream", "publish,senders=1", "jetstream,n=3,senders=1", full, 2},
	{"The same on 50 ms links, against loopback", "publish,senders=1,delay=50ms", "publish,senders=1", full, 0.5},
	{"64 blocking callers at each member, against JetStream", "publish,callers=64", "jetstream,n=3,callers=64", full, 4},
	{"Streaming, against JetStream", "async", "jetstream-async,n=3", full, 5.8},
	{"Idle wait in ms, against JetStream", "publish,senders=1", "jetstream,n=3,senders=1", idle, 2.5},
	{"n = 4, against packed GossipSub", "bcrb", "packed", full, 1},
	{"n = 16, against packed GossipSub", "bcrb,n=16", "packed,n=16", full, 2.5},
	{"n = 31, against packed GossipSub", "bcrb,n=31", "packed,n=31", full, 1},
}

func targetCells(targets []target) func(lookup) [][]string {
	return func(look lookup) [][]string {
		cells := [][]string{{"Load", "bcrb", "The other", "Ratio", "Target", "Result"}}
		for _, t := range targets {
			u, goal, direction := throughput, "at least", 1.0
			if cost, ok := map[load]unit{idle: medianWait, rest: restBytes}[t.load]; ok {
				u, goal, direction = cost, "at most", -1
			}
			ours, theirs := look(t.ours, t.load, u), look(t.theirs, t.load, u)
			ratio := ours.median() / theirs.median()
			cells = append(cells, []string{t.what, ours.String(), theirs.String(), figure(ratio), fmt.Sprint(goal, " ", t.bound), verdict(direction * (ratio - t.bound))})
		}
		return cells
	}
}

// verdict says whether a target is met. margin is how far the figure is on the good side of its bound.
func verdict(margin float64) string {
	switch {
	case math.IsNaN(margin):
		return "not measured"
	case margin < 0:
		return "missed"
	}
	return "met"
}
