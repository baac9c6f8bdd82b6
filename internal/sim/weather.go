package sim

import (
	"fmt"
	"strings"
)

// The weather is what the network, the disks and the coalition do for one phase.
// Faults hide behind lasting imbalances, which a fair coin at each step would
// hardly ever give.
type weather struct {
	name string

	stalled  [][]bool // by reader and author: that link carries nothing
	favoured [][]bool // by member and sender: the coalition backs that sender's batches there
	version  []int    // by member: which of a slot's rival batches it is offered
	slowDisk []bool
	talkers  []int // the members that publish

	steps    int
	batches  int     // how many more may be published
	burst    int     // the most frames read from a link at once
	generous bool    // the coalition hands out its shares
	crash    float64 // these two are chances each time that a member does its chores
	repair   float64
}

func matrix(n int, cell func(row, column int) bool) [][]bool {
	rows, cells := make([][]bool, n), make([]bool, n*n)
	for row := range rows {
		rows[row] = cells[row*n:][:n]
		for column := range n {
			rows[row][column] = cell(row, column)
		}
	}
	return rows
}

// fairWeather has every link open, and nobody crashing or favoured.
func fairWeather(n int) *weather {
	never := func(int, int) bool { return false }
	return &weather{
		name: "healed", stalled: matrix(n, never), favoured: matrix(n, never),
		version: make([]int, n), slowDisk: make([]bool, n),
	}
}

func (w *world) newWeather() *weather {
	n := w.size()
	sky := &weather{
		version: make([]int, n), slowDisk: make([]bool, n),
		talkers:  w.Perm(n)[:1+w.IntN(n)],
		steps:    n * n * (4 + w.IntN(30)),
		batches:  1 + w.IntN(2+48/n),
		burst:    pick(w.dice, 1, 4, 16, 64),
		generous: w.chance(0.6),
		crash:    pick(w.dice, 0, 0, 0.01, 0.05),
		repair:   pick(w.dice, 0, 0, 0.05, 0.3),
	}
	for member := range n {
		sky.version[member], sky.slowDisk[member] = w.IntN(2), w.chance(0.1)
	}
	favour := pick(w.dice, 0.3, 0.6, 0.9, 1)
	sky.favoured = matrix(n, func(int, int) bool { return w.chance(favour) })
	pick(w.dice, w.scatter, w.scatter, w.scatter, w.isolate, w.partition, w.wings)(sky)
	return sky
}

// scatter stalls links at random, each direction apart.
func (w *world) scatter(sky *weather) {
	stall := 0.5 * w.Float64()
	sky.name = "scattered stalls"
	sky.stalled = matrix(w.size(), func(int, int) bool { return w.chance(stall) })
}

// isolate leaves one member deaf, to fall far behind the rest.
func (w *world) isolate(sky *weather) {
	deaf := pick(w.dice, w.correct...).id
	sky.name = "one member deaf"
	sky.stalled = matrix(w.size(), func(reader, _ int) bool { return reader == deaf })
}

// partition splits the correct members. The coalition talks to both sides, and
// tells each its own version.
func (w *world) partition(sky *weather) {
	sky.name = "partition"
	sky.stalled = matrix(w.size(), func(reader, author int) bool {
		return w.roles[author] == nil && sky.version[reader] != sky.version[author]
	})
}

// wings joins two members by a hub that is one short of a quorum, counting the
// coalition. Each wing is helped with one sender only, so the two logs run ahead in
// different directions, and whoever reads them later is paused in both.
func (w *world) wings(sky *weather) {
	n := w.size()
	const deaf, left, right, hub = 0, 1, 2, 3
	place := make([]int, n)
	var senders []int
	for i, index := range w.Perm(len(w.correct)) {
		member := w.correct[index].id
		if i < n-w.tolerated()-len(w.adversaries)+1 {
			place[member] = min(left+i, hub)
		}
		if place[member] == hub || len(w.correct) < 4 {
			senders = append(senders, member)
		}
	}
	sky.name, sky.talkers, sky.generous, sky.repair = "two wings", senders[:2], true, 0
	sky.steps, sky.batches = 40*n*n, 2*int(min(w.window, 3))+2
	sky.stalled = matrix(n, func(reader, author int) bool {
		return place[reader] == deaf || place[reader] != hub && place[author] != hub && w.roles[author] == nil
	})
	sky.favoured = matrix(n, func(member, sender int) bool {
		return place[member] == hub || place[member] != deaf && sender == senders[place[member]-left]
	})
}

func (sky *weather) String() string {
	var b strings.Builder
	b.WriteString("-- " + sky.name)
	for reader, row := range sky.stalled {
		var authors []int
		for author, stalled := range row {
			if stalled && author != reader {
				authors = append(authors, author)
			}
		}
		if len(authors) > 0 {
			fmt.Fprintf(&b, "; %d misses %v", reader, authors)
		}
	}
	return b.String()
}
