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
	plainPublish = "bcrb,callers=256,batch=1"
	oneApp       = plainPublish + ",senders=1"
	plainLoop    = "bcrb,senders=1,batch=1"
	oneSender    = "bcrb,delay=50ms,senders=1,batch=1"
	largePacks   = "packed,n=16,batch=1024"
	harnessAlone = "none"

	memberDown = ",down=1"
	slowLinks  = ",delay=50ms"
)

var (
	contenders   = []string{"bcrb", "gossip", "packed", "comet"}
	groupSizes   = []int{4, 7, 16, 31, 64}
	messageSizes = []int{32, 256, 4 << 10, 64 << 10, 1 << 20}
	curve        = []int{5, 25, 50, 75, 90} // percents of the full rate
)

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

// targetCases keeps the two sides of each ratio close in time, as the speed of
// a machine drifts.
func targetCases() []entry {
	both := plan{Idle: seconds(1), Full: seconds(5)}
	full := plan{Full: seconds(5)}
	return []entry{
		{"comet", both},
		{"gossip", both},
		{"packed", both},
		{"bcrb", both},
		{"bcrb" + memberDown, both},
		{oneApp, full},
		{plainPublish, full},
		{"cli", plan{Rest: seconds(4), Idle: seconds(1), Full: seconds(5)}},
		{"packed,n=16", both},
		{"bcrb,n=16", both},
		{"cli,n=16", plan{Rest: seconds(4), Idle: seconds(1), Full: seconds(5)}},
		{"bcrb" + slowLinks, plan{Idle: seconds(2), Full: seconds(3)}},
		{oneSender, plan{Full: seconds(2)}},
	}
}

func allCases() []entry {
	entries := targetCases()
	add := func(name string, p plan) {
		i := slices.IndexFunc(entries, func(e entry) bool { return e.name == name })
		if i < 0 {
			entries = append(entries, entry{name, p})
		} else if p.Paced > 0 {
			entries[i].plan.Paced, entries[i].plan.Percents = p.Paced, p.Percents
		}
	}
	for _, system := range contenders {
		add(system, plan{Paced: seconds(1), Percents: curve})
	}
	add(plainLoop, plan{Full: seconds(3)})
	add(largePacks, plan{Full: seconds(3)})
	add(harnessAlone, plan{Full: seconds(0.5)})
	for _, size := range messageSizes {
		for _, system := range contenders {
			// There a pack would be one message.
			if system != "packed" || size < 1<<20 {
				add(withSize(system, size), plan{Idle: seconds(0.3), Full: seconds(1)})
			}
		}
	}
	for _, system := range contenders {
		add(system+memberDown, plan{Idle: seconds(0.5), Full: seconds(2)})
		add(system+slowLinks, plan{Idle: seconds(0.5), Full: seconds(2)})
	}
	// The slowest come last, so a run that is cut short has saved the rest.
	for _, n := range groupSizes[1:] {
		for _, system := range contenders {
			// Beyond this, one turn of CometBFT's proposers outlasts the other cases.
			if system != "comet" || n <= 7 {
				add(withMembers(system, n), plan{Idle: seconds(0.5), Full: seconds(2), Paced: seconds(1), Percents: []int{50}})
			}
		}
	}
	return entries
}

func fromSuite(names []string) ([]entry, error) {
	var entries []entry
	suite := allCases()
	for _, name := range names {
		i := slices.IndexFunc(suite, func(e entry) bool { return e.name == name })
		if i < 0 {
			return nil, fmt.Errorf("the suite has no case %q; --list prints their names", name)
		}
		entries = append(entries, suite[i])
	}
	return entries, nil
}
