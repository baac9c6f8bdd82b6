package main

import (
	"context"
	"regexp"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

const (
	watchInterval = 2 * time.Second

	// Each proposal causes lines of output, and any member can keep making proposals. To keep that from
	// filling the system's log, an announcer prints announceBurst lines at once, and then one line each
	// announceInterval.
	announceBurst    = 100
	announceInterval = time.Minute
)

// watchStatus calls look with the node's status at once and then at intervals, until stop is called. It skips
// a call if the node does not answer, or is in a key ceremony.
func watchStatus(ctx context.Context, c *client.Client, look func(context.Context, node.Status)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for {
			if report, err := c.Report(ctx); err == nil && report.Ceremony == nil {
				look(ctx, report.Status)
			}
			select {
			case <-time.After(watchInterval):
			case <-ctx.Done():
				return
			}
		}
	})
	return func() {
		cancel()
		watcher.Wait()
	}
}

// countdown matches a remaining time such as "in 59s". An announcer treats lines that differ only in that time
// as the same line.
var countdown = regexp.MustCompile(`\bin (\d+[hms])+\b`)

// An announcer prints each line once, when the line first appears. It prints a line again only if that line
// was missing from a call of announce in between.
type announcer struct {
	say   func(line string)
	told  map[string]bool
	quota *rate.Limiter
}

func newAnnouncer(say func(line string)) *announcer {
	return &announcer{say: say, quota: rate.NewLimiter(rate.Every(announceInterval), announceBurst)}
}

// announce takes all the lines that describe the present state, and prints those that are new. Lines over the
// rate limit are left for a later call.
func (n *announcer) announce(lines []string) {
	told := make(map[string]bool)
	for _, line := range lines {
		key := countdown.ReplaceAllString(line, "")
		switch {
		case told[key] || n.told[key]:
			told[key] = true
		case n.quota.Allow():
			told[key] = true
			n.say(line)
		}
	}
	n.told = told
}
