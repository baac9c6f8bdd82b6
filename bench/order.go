package main

import (
	"fmt"
	"slices"
)

// This file has the tables that compare the total order with the causal order, and with CometBFT.

const totalOrder = "bcrb,order=total"

var orderTargets = []target{
	{"Messages/s, against CometBFT", totalOrder, "comet", full, 5},
	{"Idle wait in ms, against CometBFT", totalOrder, "comet", idle, 0.5},
	{"Messages/s, against a causal group", totalOrder, "bcrb", full, 0.7},
	{"Bytes a second at rest, against a causal group", totalOrder, "bcrb", rest, 1.1},
}

// bySize returns a row for each of the systems at each size of group.
func bySize(systems ...row) (rows []row) {
	for _, n := range []int{4, 7, 16, 31} {
		for _, system := range systems {
			if n != 4 { // so that the default size shares its case with the other tables
				system.name += fmt.Sprint(",n=", n)
			}
			rows = append(rows, row{system.name, fmt.Sprint(system.labels, "|", n)})
		}
	}
	return rows
}

var (
	bothOrders = []row{{"bcrb", "bcrb, causal"}, {totalOrder, "bcrb, total"}}

	// The last row is left out, because 31 members of CometBFT take five minutes for one run.
	memberRows       = bySize(slices.Concat(bothOrders, []row{{"comet", "CometBFT"}})...)
	orderMemberCells = grid("System|n", memberRows[:len(memberRows)-1], costs...)
	orderWireCells   = grid("System|n", bySize(bothOrders...),
		plain("Wire bytes for a lone message", idle, wireBytes), plain("CPU for it, µs", idle, cpuTime))
)

// orderDelayCells gives the idle wait on long links, in one-way delays.
func orderDelayCells(look lookup) [][]string {
	const links, oneWay = ",delay=50ms", 50 // ms
	cells := [][]string{{"System", "Members down", "Idle, ms", "One-way delays", "Target", "Result", "Messages/s"}}
	for _, r := range []struct {
		name, system, down string
		most               float64 // zero if there is no target
	}{
		{"bcrb" + links, "bcrb, causal", "0", 0},
		{totalOrder + links, "bcrb, total", "0", 8.5},
		{"bcrb,down=1" + links, "bcrb, causal", "1", 0},
		{totalOrder + ",down=1" + links, "bcrb, total", "1", 13.5},
	} {
		delays, goal, result := look(r.name, idle, medianWait).median()/oneWay, "", ""
		if r.most > 0 {
			goal, result = fmt.Sprint("at most ", r.most), verdict(r.most-delays)
		}
		cells = append(cells, []string{r.system, r.down, idleWait.cell(look, r.name), figure(delays), goal, result, rate.cell(look, r.name)})
	}
	return cells
}
