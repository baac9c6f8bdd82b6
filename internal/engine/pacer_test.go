package engine

import (
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// gapAfter returns the pacer's gap once batches have taken these times, each sealed
// the given while after the last was delivered.
func gapAfter(rest time.Duration, times ...time.Duration) time.Duration {
	p, now := newPacer(4), time.Unix(1, 0)
	for i := range uint64(40 * len(times)) {
		p.onSealed(i+1, now, true)
		now = now.Add(times[i/40])
		p.onDelivered(i+1, now)
		now = now.Add(rest)
	}
	return p.wait(p.lastSealed)
}

func TestPacer(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct{ got, want time.Duration }{
		"long links use the whole window":    {gapAfter(0, 160*ms), 160 * ms / protocol.Window},
		"queueing makes batches gather":      {gapAfter(0, 3*ms, 30*ms), 30 * ms / minDepthIfSmall},
		"a slower network is not queueing":   {gapAfter(time.Second, 3*ms, 160*ms), 160 * ms / protocol.Window},
		"an outage does not hold up the end": {gapAfter(0, 3*ms, time.Hour), longestGapFloor},
	} {
		if (c.got - c.want).Abs() > c.want/20 {
			t.Errorf("%s: the gap is %v, want %v", name, c.got, c.want)
		}
	}
}
