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
	last     bool    // the storm ends with this phase
	batches  int     // how many more may be published
	pace     float64 // the chance of that at each step
	burst    int     // the most frames read from a link at once
	generous bool    // the coalition hands out its shares
	crash    float64 // these three are chances each time that a member does its chores
	repair   float64
	limit    float64 // that it moves its limit on some sender's ECHOs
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
		limit:    pick(w.dice, 0, 0, 0, 0.3),
	}
	for member := range n {
		sky.version[member], sky.slowDisk[member] = w.IntN(2), w.chance(0.1)
	}
	sky.pace = pick(w.dice, 2., 4, 30) * float64(sky.batches) / float64(sky.steps)
	favour := pick(w.dice, 0.3, 0.6, 0.9, 1)
	sky.favoured = matrix(n, func(int, int) bool { return w.chance(favour) })
	pick(w.dice, w.scatter, w.scatter, w.scatter, w.scatter, w.isolate, w.partition, w.wings)(sky)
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

// partition splits the correct members in halves. The coalition backs everything
// on both sides, and tells each its own version.
func (w *world) partition(sky *weather) {
	for i, index := range w.Perm(len(w.correct)) {
		sky.version[w.correct[index].id] = i % 2
	}
	for _, a := range w.adversaries {
		sky.talkers = append(sky.talkers, a.member())
	}
	sky.name = "partition"
	sky.favoured = matrix(w.size(), func(int, int) bool { return true })
	sky.stalled = matrix(w.size(), func(reader, author int) bool {
		return w.roles[author] == nil && sky.version[reader] != sky.version[author]
	})
}

// wings joins two senders by a hub that is one short of a quorum, counting the
// coalition. Each is helped with its own batches only, so their logs run ahead in
// different directions, and whoever reads them later is paused in both.
func (w *world) wings(sky *weather) {
	const deaf, wing, hub = 0, 1, 2
	n := w.size()
	place := make([]int, n)
	sky.talkers = nil
	for i, index := range w.Perm(len(w.correct)) {
		switch member := w.correct[index].id; {
		case i < 2:
			place[member], sky.talkers = wing, append(sky.talkers, member)
		case i <= len(w.correct)-w.tolerated():
			place[member] = hub
		}
	}
	sky.name, sky.last, sky.generous, sky.repair = "two wings", true, true, 0
	sky.steps, sky.batches, sky.pace = 80*n*n, 2*int(min(w.window, 3))+2, 0.5
	sky.stalled = matrix(n, func(reader, author int) bool {
		return place[reader] == deaf || place[reader] == wing && place[author] == wing
	})
	sky.favoured = matrix(n, func(member, sender int) bool { return place[member] == hub || member == sender })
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
