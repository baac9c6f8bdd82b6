package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A unit names one figure of a result.
type unit string

const (
	throughput  unit = "msgs/s"
	medianWait  unit = "p50-ms" // this and the next two are infinite if a paced load was given up
	tailWait    unit = "p99-ms"
	coresBusy   unit = "cores"
	cpuTime     unit = "cpu-us/msg"
	wireBytes   unit = "wire-B/msg"
	peakMemory  unit = "peak-MiB"
	corePercent unit = "cpu-percent"
	restBytes   unit = "wire-B/s"
	bullyRate   unit = "bully-batches/s"
	keptPercent unit = "kept-percent"

	baselineRate unit = "baseline-msgs/s" // with no asker, or of the plain reader
	answerRate   unit = "answers/s"
	signRequests unit = "sign-requests/msg"
	proofBytes   unit = "proof-B" // the size of a proof, not counting its message
)

var units = []unit{
	throughput, medianWait, tailWait, coresBusy, cpuTime, wireBytes, peakMemory, corePercent, restBytes, bullyRate, keptPercent,
	baselineRate, answerRate, signRequests, proofBytes,
}

// A result is what one load measured.
type result struct {
	messages uint64
	values   map[unit]float64
}

// benchmarkName turns the case "bcrb,n=16" into "BenchmarkGroup/system=bcrb/n=16/load=full".
func benchmarkName(name string, l load) string {
	return "BenchmarkGroup/system=" + strings.ReplaceAll(name, ",", "/") + "/load=" + string(l)
}

// line gives the result in the format of go test -bench, so that benchstat can compare two runs.
func (r result) line(name string, l load) string {
	line := fmt.Sprintf("%s %d", benchmarkName(name, l), r.messages)
	for _, u := range units {
		if x, measured := r.values[u]; measured {
			line += fmt.Sprintf("  %s %s", strconv.FormatFloat(rounded(x, 4), 'f', -1, 64), u)
		}
	}
	return line
}

// A lookup returns one figure from every run of a load on the named case.
type lookup func(name string, l load, u unit) series

// parseResults reads the benchmark lines in a text, and ignores all other lines.
func parseResults(text string) lookup {
	all := map[[2]string]series{}
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		for i := 2; i+1 < len(fields); i += 2 {
			if x, err := strconv.ParseFloat(fields[i], 64); err == nil {
				key := [2]string{fields[0], fields[i+1]}
				all[key] = append(all[key], x)
			}
		}
	}
	return func(name string, l load, u unit) series { return all[[2]string{benchmarkName(name, l), string(u)}] }
}

// A series is one figure from each of several runs.
type series []float64

// median returns the median of the runs, or NaN if there were none.
func (s series) median() float64 {
	if len(s) == 0 {
		return math.NaN()
	}
	s = slices.Sorted(slices.Values(s))
	return (s[(len(s)-1)/2] + s[len(s)/2]) / 2
}

// String gives the median, and the largest deviation of any run from it as a percentage.
func (s series) String() string {
	m := s.median()
	if len(s) < 2 || m == 0 || math.IsInf(m, 1) {
		return figure(m)
	}
	return fmt.Sprintf("%s ±%s%%", figure(m), figure(math.Round(100*max(slices.Max(s)/m-1, 1-slices.Min(s)/m))))
}

func rounded(x float64, digits int) float64 {
	x, _ = strconv.ParseFloat(strconv.FormatFloat(x, 'g', digits, 64), 64)
	return x
}

// figure formats x with three significant digits, and with commas between thousands.
func figure(x float64) string {
	switch {
	case math.IsNaN(x):
		return "?"
	case math.IsInf(x, 1):
		return "–"
	}
	x = rounded(x, 3)
	text := strconv.FormatFloat(x, 'f', -1, 64)
	for i := len(text) - 3; x >= 1000 && i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
