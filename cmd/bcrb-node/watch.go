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

	// Any member can keep making proposals, and must not fill a journal that way.
	announceBurst    = 100
	announceInterval = time.Minute
)

// watchStatus calls look with the node's status now and then, starting at once, until
// stop. It passes over the times when the node does not answer.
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

// countdown matches a time left, whose running down is no news.
var countdown = regexp.MustCompile(`\bin (\d+[hms])+\b`)

// announcer tells each line once, for as long as it stays true.
type announcer struct {
	say   func(line string)
	told  map[string]bool
	quota *rate.Limiter
}

func newAnnouncer(say func(line string)) *announcer {
	return &announcer{say: say, quota: rate.NewLimiter(rate.Every(announceInterval), announceBurst)}
}

// announce takes all that is true now. What is over the quota waits for a later call.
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
