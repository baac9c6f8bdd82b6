package client

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/bcrb-net/bcrb/node"
)

// The test plays the queue's goroutine, so that Resume comes before any waiting call has woken.
func TestCallsThatWaitAcrossAResumeLearnOfTheFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, results := New(t.TempDir()), make(chan error)
		underWay := &parcel{done: make(chan struct{})}
		c.queue.parcels, c.queue.waiting = []*parcel{underWay}, maxWaiting
		go func() { _, err := c.PublishAsync(context.Background(), nil); results <- err }()
		go func() { _, err := c.Publish(context.Background(), nil); results <- err }()
		go func() { results <- c.Flush(context.Background()) }()
		synctest.Wait()

		c.queue.mu.Lock()
		c.queue.parcels, c.queue.waiting, c.queue.stream.failure = nil, 0, node.ErrKeyReused
		c.queue.mu.Unlock()
		c.Resume()
		underWay.finish(0, node.ErrKeyReused)
		for range 3 {
			if err := <-results; !errors.Is(err, ErrEarlierFailure) && !errors.Is(err, node.ErrKeyReused) {
				t.Errorf("a call gave %v", err)
			}
		}
	})
}
