package main

import (
	"fmt"
	"slices"
	"time"
)

// An entry is a case and how long its loads last.
type entry struct {
	name string
	plan plan
}

// The cases that stand alone. The others are one of the contenders with one
// setting changed.
const (
	plainPublish   = "bcrb,callers=256,batch=1"
	releasePublish = "release,callers=256,batch=1"
	oneApp         = plainPublish + ",senders=1"
	plainLoop      = "bcrb,senders=1,batch=1"
	oneSender      = "bcrb,delay=50ms,senders=1,batch=1"
	largePacks     = "packed,n=16,batch=1024"
	harnessAlone   = "none"

	memberDown = ",down=1"
	slowLinks  = ",delay=50ms"
)

var (
	contenders = []string{"bcrb", "gossip", "packed", "comet"}
	// pacedSystems are those that meet the working loads.
	pacedSystems = []string{"bcrb", "release", "gossip", "packed", "comet"}
	groupSizes   = []int{4, 7, 16, 31, 64}
	pacedSizes   = []int{4, 7, 16}
	plottedSizes = []int{4, 16}
	messageSizes = []int{32, 256, 4 << 10, 1 << 20}
	workingRates = []int{2000, 20000} // messages a second
	bullyings    = []bullying{largeBully, tinyBully}
)

func withBully(system string, b bullying) string { return system + ",bully=" + string(b) }

func withMembers(system string, n int) string {
	if n == 4 {
		return system
	}
	return fmt.Sprintf("%s,n=%d", system, n)
}

func withSize(system string, size int) string {
	if size == 256 {
		return system
	}
	return fmt.Sprintf("%s,size=%d", system, size)
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

// atRates gives larger groups longer, as their queues take longer to settle.
func atRates(n int, rates ...int) plan {
	return plan{Paced: min(seconds(1+float64(n)/4), seconds(10)), Rates: rates}
}

var besideBully = plan{Idle: seconds(1), Full: seconds(2), Flood: seconds(3)}

// A suite is cases in the order in which they run.
type suite []entry

// add gives a case that is already there the longer of each load, and all the rates.
func (s *suite) add(name string, p plan) {
	i := slices.IndexFunc(*s, func(e entry) bool { return e.name == name })
	if i < 0 {
		*s = append(*s, entry{name, p})
		return
	}
	union := func(a, b []int) []int { return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b)))) }
	q := &(*s)[i].plan
	*q = plan{
		Rest: max(p.Rest, q.Rest), Idle: max(p.Idle, q.Idle), Full: max(p.Full, q.Full),
		Paced: max(p.Paced, q.Paced), Flood: max(p.Flood, q.Flood),
		Rates: union(p.Rates, q.Rates), Percents: union(p.Percents, q.Percents),
	}
}

// targetCases returns the cases behind the chosen topics, or all. It keeps the two
// sides of each ratio close in time, as the speed of a machine drifts.
func targetCases(chosen ...topic) suite {
	var s suite
	add := func(t topic, p plan, names ...string) {
		if t.among(chosen) {
			for _, name := range names {
				s.add(name, p)
			}
		}
	}
	idle, full := plan{Idle: seconds(1)}, plan{Full: seconds(4)}
	againstRelease := func(n int) {
		pair := []string{withMembers("bcrb", n), withMembers("release", n)}
		add(waitTopic, atRates(n, workingRates...), pair...)
		add(idleTopic, idle, pair...)
	}
	add(throughputTopic, full, "comet", "gossip", "packed", "bcrb")
	add(publishTopic, full, "bcrb", "async")
	againstRelease(4)
	add(throughputTopic, full, "bcrb"+memberDown)
	add(commandTopic, full, "bcrb")
	command := plan{Rest: seconds(3), Idle: seconds(1), Full: seconds(4)}
	add(commandTopic, command, "cli", "cli,n=16")
	add(publishTopic, full, "gossip", oneApp, plainPublish, releasePublish)
	againstRelease(7)
	add(throughputTopic, full, "packed,n=16", "bcrb,n=16")
	againstRelease(16)
	add(throughputTopic, full, "packed,n=31", "bcrb,n=31")
	add(idleTopic, plan{Idle: seconds(2)}, "bcrb"+slowLinks, "bcrb"+slowLinks+memberDown)
	add(publishTopic, plan{Full: seconds(2)}, oneSender)
	for _, b := range bullyings {
		add(fairnessTopic, besideBully, withBully("bcrb", b))
	}
	return s
}

func allCases() suite {
	s := targetCases()
	for _, b := range bullyings {
		s.add(withBully("release", b), besideBully)
	}
	s.add("release", plan{Full: seconds(2)})
	s.add("async", plan{Idle: seconds(0.5), Paced: seconds(2), Rates: workingRates})
	s.add(plainLoop, plan{Full: seconds(2)})
	s.add(largePacks, plan{Full: seconds(2)})
	s.add(harnessAlone, plan{Full: seconds(0.5)})
	for _, system := range contenders {
		for _, size := range messageSizes {
			// There a pack would be one message.
			if system != "packed" || size < 1<<20 {
				s.add(withSize(system, size), plan{Idle: seconds(0.3), Full: seconds(1)})
			}
		}
		s.add(system+memberDown, plan{Idle: seconds(0.5), Full: seconds(2)})
		s.add(system+slowLinks, plan{Idle: seconds(0.5), Full: seconds(2)})
	}
	// The slowest come last, so a run that is cut short has saved the rest.
	for _, n := range groupSizes {
		for _, system := range contenders {
			// Beyond these, one turn of CometBFT's proposers outlasts the other cases, and
			// GossipSub's figures only fall further.
			if (system != "comet" || n <= 7) && (system != "gossip" || n <= 31) {
				s.add(withMembers(system, n), plan{Idle: seconds(0.5), Full: seconds(2)})
			}
		}
	}
	s.addPacedLoads()
	return s
}

// addPacedLoads gives the rivals the working loads, and the plot its other points.
func (s *suite) addPacedLoads() {
	for _, e := range *s {
		for _, n := range pacedSizes {
			if !slices.ContainsFunc(pacedSystems, func(system string) bool { return e.name == withMembers(system, n) }) {
				continue
			}
			p := plan{Paced: seconds(2), Rates: workingRates}
			if slices.Contains(plottedSizes, n) {
				p.Rates = append([]int{200}, p.Rates...)
			}
			if n == 4 {
				p.Percents = []int{75}
			}
			s.add(e.name, p)
		}
	}
}

func fromSuite(names []string) ([]entry, error) {
	var entries []entry
	all := allCases()
	for _, name := range names {
		i := slices.IndexFunc(all, func(e entry) bool { return e.name == name })
		if i < 0 {
			return nil, fmt.Errorf("the suite has no case %q; --list prints their names", name)
		}
		entries = append(entries, all[i])
	}
	return entries, nil
}
