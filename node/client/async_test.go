package client

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/node/server"
)

func TestAStreamKeepsItsOrder(t *testing.T) {
	t.Parallel()
	ctx, n := testContext(t), nodetest.New(t, 1).Node(0)
	_, c := serveRemotely(t, n, false)
	const count = 3000
	envelope := func(i int) node.Envelope {
		e := node.Envelope{Topic: fmt.Sprint("part/", i/1000)}
		if i%1000 == 500 {
			e.Key = fmt.Sprint(i)
		}
		return e
	}
	var receipts []Receipt
	var payload []byte
	for i := range count {
		payload = fmt.Appendf(payload[:0], "%4000d", i) // together, more than maxWaiting
		receipts = append(receipts, must(c.PublishAsyncWith(ctx, envelope(i), payload)))
	}
	if seq := must(c.Publish(ctx, nil)); seq != count+1 {
		t.Errorf("Publish overtook the stream, and got seq %d", seq)
	}
	must(0, errors.Join(c.Flush(ctx), n.AwaitDelivery(ctx, count)))
	for i, m := range must(collect(n.Read(ctx, node.Query{})))[:count] {
		if must(receipts[i].Wait(ctx)) != m.Seq || string(m.Data) != fmt.Sprintf("%4000d", i) || m.Topic != envelope(i).Topic {
			t.Fatalf("message %d has seq %d, topic %q and ends in %q", i, m.Seq, m.Topic, m.Data[3990:])
		}
	}
}

func TestAFailureLeavesNoGapInAStream(t *testing.T) {
	t.Parallel()
	ctx, n := testContext(t), nodetest.New(t, 1).Node(0)
	_, other := serveRemotely(t, n, false)
	c := New(n.Home())
	key := node.Envelope{Key: "used"}
	must(c.PublishWith(ctx, key, []byte("first")))
	failed := must(c.PublishAsyncWith(ctx, key, []byte("another")))
	for range 100 { // a call may fail at once or only in its receipt, depending on how fast the node is
		if behind, err := c.PublishAsync(ctx, nil); err == nil {
			if _, err := behind.Wait(ctx); err == nil || errors.Is(err, node.ErrKeyReused) {
				t.Fatalf("a message behind the failure gave %v", err)
			}
		}
	}
	if _, err := failed.Wait(ctx); !errors.Is(err, node.ErrKeyReused) || !errors.Is(c.Flush(ctx), node.ErrKeyReused) {
		t.Errorf("the failure came back as %v, or not from Flush", err)
	}
	if _, err := c.Publish(ctx, nil); err == nil || !errors.Is(c.Flush(ctx), node.ErrKeyReused) {
		t.Error("the failure was forgotten once it was reported")
	}
	if seq := must(must(other.PublishAsync(ctx, nil)).Wait(ctx)); seq != 2 || n.Status().Published != 2 {
		t.Errorf("the stream went on at seq %d", seq)
	}
	if _, err := other.PublishAsync(ctx, make([]byte, node.MaxMessageSize+1)); !errors.Is(err, node.ErrTooLarge) {
		t.Errorf("too large a message gave %v", err)
	}
}

func TestAClientPublishesAgainAfterResume(t *testing.T) {
	t.Parallel()
	ctx, n := t.Context(), nodetest.New(t, 1).Node(0)
	c := New(n.Home())
	c.Resume() // nothing has failed
	failed := must(c.PublishAsync(ctx, []byte("one")))
	if err := c.Flush(ctx); !errors.Is(err, ErrNotRunning) {
		t.Fatalf("with no server, Flush gave %v", err)
	}
	defer must(server.Serve(n)).Close()
	_, asyncErr := c.PublishAsync(ctx, []byte("past the gap"))
	if _, err := c.Publish(ctx, []byte("past the gap")); !errors.Is(err, ErrEarlierFailure) || !errors.Is(asyncErr, ErrEarlierFailure) {
		t.Fatalf("before Resume, publishing gave %v and %v", err, asyncErr)
	}

	c.Resume()
	must(0, c.Flush(ctx))
	again := must(c.PublishAsync(ctx, []byte("one")))
	if second := must(c.Publish(ctx, []byte("two"))); must(again.Wait(ctx)) != 1 || second != 2 {
		t.Errorf("the stream went on with seq %d", second)
	}
	if _, err := failed.Wait(ctx); !errors.Is(err, ErrNotRunning) {
		t.Errorf("the first receipt now says %v", err)
	}
}

func TestAStreamIsBoundedAndEndsAtClose(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 4)
	g.Stop(2)
	g.Stop(3)
	n := g.Node(0)
	_, c := serve(t, n)

	// With no quorum, the node soon accepts no more. On a slow machine this loop may stop early, which
	// weakens the test but does not fail it.
	var receipts []Receipt
	for err := error(nil); err == nil; {
		if len(receipts) > 200 {
			t.Fatal("it took 200 MiB for a group that delivers nothing")
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		var r Receipt
		if r, err = c.PublishAsync(ctx, make([]byte, 1<<20)); err == nil {
			receipts = append(receipts, r)
		}
		cancel()
	}
	c.Close()
	var accepted, doubtful uint64
	for _, r := range receipts {
		if _, err := r.Wait(t.Context()); err == nil {
			accepted++
		} else if errors.Is(err, node.ErrUnknownOutcome) {
			doubtful++
		}
	}
	if published := n.Status().Published; published < accepted || published > accepted+doubtful {
		t.Errorf("the node has %d messages, and the receipts say %d and perhaps %d more", published, accepted, doubtful)
	}
	if c.Flush(t.Context()) == nil {
		t.Error("Flush hid the loss")
	}
}

// The test does the work of the queue's goroutine itself, so that it can call Resume before any waiting call
// has woken.
func TestCallsThatWaitAcrossAResumeLearnOfTheFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, results := New(t.TempDir()), make(chan error)
		underWay := &queuedBatch{done: make(chan struct{})}
		c.queue.batches, c.queue.waiting = []*queuedBatch{underWay}, maxWaiting
		go func() { _, err := c.PublishAsync(context.Background(), nil); results <- err }()
		go func() { _, err := c.Publish(context.Background(), nil); results <- err }()
		go func() { results <- c.Flush(context.Background()) }()
		synctest.Wait()

		c.queue.mu.Lock()
		c.queue.batches, c.queue.waiting, c.queue.generation.failure = nil, 0, node.ErrKeyReused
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
