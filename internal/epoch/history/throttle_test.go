package history

import (
	"math"
	"testing"
	"time"
)

func TestCopyingYieldsOnlyToABusyGroupThatItOutruns(t *testing.T) {
	const ticks = 4000
	for _, c := range []struct {
		name         string
		copied, live uint64 // in a tick
		rested       float64
	}{
		{"idle", 1000, 0, 0},
		{"a trickle", 1000, 5, 0},
		{"busy", 1000, 100, 0.5},
		{"as fast as the copying", 1000, 1000, 0},
		{"nothing to be had", 0, 100, 0},
	} {
		var y throttle
		now, isPaused := time.Now(), 0.0
		oldest, delivered := uint64(1<<40), uint64(1<<40)
		for range ticks {
			if y.isPaused(now, oldest, delivered) {
				isPaused++
			} else {
				oldest -= c.copied
			}
			now, delivered = now.Add(tick), delivered+c.live
		}
		if math.Abs(isPaused/ticks-c.rested) > 0.01 {
			t.Errorf("%s: it rested for %.2f of the time, want %.2f", c.name, isPaused/ticks, c.rested)
		}
	}
}
