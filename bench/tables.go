package main

import (
	"fmt"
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

func (r *report) membersTable() table {
	t := table{{"System", "n", "Per call", "Messages/s", "Idle, ms", "Half load, ms", "CPU, µs", "Wire bytes", "Peak MiB"}}
	add := func(name, system string, n int) {
		r.add(&t, name, []string{systems[system].title, strconv.Itoa(n)}, func(res result) []string {
			return []string{
				strconv.Itoa(res.Spec.Batch), throughput(res), latencies(res.Idle), latencies(res.Paced[50]),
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
		{oneApp, "`Publish`, 256 goroutines at one member"},
		{plainPublish, "`Publish`, 64 goroutines at each member"},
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
