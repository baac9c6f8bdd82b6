package main

import (
	"fmt"
	"slices"
	"strconv"
)

// add appends a row for the named case, if it ran. A failure takes the place
// of the figures.
func (r *report) add(t *table, name string, labels []string, cells func(result) []string) {
	switch res, ran := r.Results[name]; {
	case !ran:
	case res.Error != "":
		*t = append(*t, append(labels, "failed"))
	default:
		*t = append(*t, append(labels, cells(res)...))
	}
}

func throughput(res result) string { return figure(res.Full.rate(), "") }
func cpuMicros(res result) string  { return figure(res.Full.cpuPerMessage()*1e6, "") }

func wireBytes(s sample) string {
	if s.WireBytes == 0 {
		return noFigure
	}
	return s.wireBound() + figure(s.wirePerMessage(), "")
}

func (s sample) wireBound() string {
	if s.Closed > 0 {
		return "≥ "
	}
	return ""
}

func cores(s sample) string {
	if s.Messages == 0 {
		return noFigure
	}
	return figure(s.Cores, "")
}

func (r *report) headlineTable() table {
	t := table{{"", "Wait at " + figure(float64(workingRates[0]), "/s"), "Wait at " + figure(float64(workingRates[1]), "/s"), "Wait when idle", "Most messages/s"}}
	wait := func(s sample) string {
		if s.Median == 0 {
			return noFigure
		}
		return millis(s.Median) + " ms"
	}
	for _, row := range []struct{ name, label string }{
		{"bcrb", "bcrb, `PublishBatch`"},
		{"async", "bcrb, `PublishAsync` for each message"},
		{"gossip", "GossipSub"},
		{"packed", "GossipSub, up to 1,024 messages a publish"},
		{"comet", "CometBFT"},
	} {
		r.add(&t, row.name, []string{row.label}, func(res result) []string {
			return []string{wait(res.AtRate[workingRates[0]]), wait(res.AtRate[workingRates[1]]), wait(res.Idle), throughput(res)}
		})
	}
	return t
}

func (r *report) waitTable() table {
	t := table{{"System", "n", "Idle, ms"}}
	for _, rate := range workingRates {
		t[0] = append(t[0], "At "+figure(float64(rate), "/s, ms"), "Cores busy")
	}
	for _, n := range pacedSizes {
		for _, system := range slices.Insert(slices.Clone(pacedSystems), 1, "async") {
			name := withMembers(system, n)
			if res := r.Results[name]; len(res.AtRate) == 0 && res.Error == "" {
				continue
			}
			r.add(&t, name, []string{systems[system].title, strconv.Itoa(n)}, func(res result) []string {
				cells := []string{latencies(res.Idle)}
				for _, rate := range workingRates {
					cells = append(cells, latencies(res.AtRate[rate]), cores(res.AtRate[rate]))
				}
				return cells
			})
		}
	}
	return t
}

func (r *report) fairnessTable() table {
	t := table{{"System", "Flood", "Messages/s before", "During", "Kept", "Bully's batches/s", "Idle, ms", "Light sender, ms"}}
	for _, b := range bullyings {
		for _, system := range []string{"bcrb", "release"} {
			r.add(&t, withBully(system, b), []string{systems[system].title, b.title()}, func(res result) []string {
				full := res.Bullied.Full
				return []string{
					throughput(res), figure(full.rate(), ""), figure(res.keptPercent(), "%"), figure(full.bullyRate(), ""),
					latencies(res.Idle), latencies(res.Bullied.Light),
				}
			})
		}
	}
	return t
}

func (r *report) membersTable() table {
	t := table{{"System", "n", "Per call", "Messages/s", "Idle, ms", "CPU, µs", "Wire bytes", "Peak MiB"}}
	add := func(name, system string, n int) {
		r.add(&t, name, []string{systems[system].title, strconv.Itoa(n)}, func(res result) []string {
			return []string{
				strconv.Itoa(res.Spec.Batch), throughput(res), latencies(res.Idle),
				cpuMicros(res), wireBytes(res.Full), mebibytes(res.PeakBytes),
			}
		})
	}
	add(harnessAlone, "none", 4)
	for _, n := range groupSizes {
		for _, system := range contenders {
			add(withMembers(system, n), system, n)
			if system == "packed" && n == 16 {
				add(largePacks, system, n)
			}
		}
	}
	return t
}

func (r *report) sizesTable() table {
	t := table{{"System", "Size", "Messages/s", "MiB/s", "Idle, ms", "CPU, µs", "Wire bytes", "Peak MiB"}}
	for _, size := range messageSizes {
		for _, system := range contenders {
			r.add(&t, withSize(system, size), []string{systems[system].title, byteSize(size)}, func(res result) []string {
				return []string{
					throughput(res), figure(res.Full.rate()*float64(size)/(1<<20), ""), latencies(res.Idle),
					cpuMicros(res), wireBytes(res.Full), mebibytes(res.PeakBytes),
				}
			})
		}
	}
	return t
}

func (r *report) troubleTable() table {
	t := table{{"System", "Trouble", "Messages/s", "Idle, ms", "CPU, µs", "Wire bytes", "Peak MiB"}}
	for _, trouble := range []struct{ suffix, label string }{{memberDown, "a member down"}, {slowLinks, "50 ms links"}} {
		for _, system := range contenders {
			r.add(&t, system+trouble.suffix, []string{systems[system].title, trouble.label}, func(res result) []string {
				return []string{throughput(res), latencies(res.Idle), cpuMicros(res), wireBytes(res.Full), mebibytes(res.PeakBytes)}
			})
		}
	}
	return t
}

func (r *report) interfacesTable() table {
	t := table{{"Interface", "n", "Messages/s", "Idle, ms", "CPU, µs"}}
	const commandLine = "`publish --lines` to `tail --raw`"
	for _, row := range []struct{ name, label string }{
		{"bcrb", "`PublishBatch`, a goroutine a member"},
		{"async", "`PublishAsync`, a goroutine a member"},
		{oneApp, "`Publish`, 256 goroutines at one member"},
		{plainPublish, "`Publish`, 64 goroutines at each member"},
		{releasePublish, "The same in the first release"},
		{plainLoop, "`Publish`, one goroutine"},
		{oneSender, "`Publish`, one goroutine, 50 ms links"},
		{"cli", commandLine},
		{"cli,n=16", commandLine},
	} {
		r.add(&t, row.name, []string{row.label, fmt.Sprint(r.Results[row.name].Spec.N)}, func(res result) []string {
			return []string{throughput(res), latencies(res.Idle), cpuMicros(res)}
		})
	}
	return t
}
