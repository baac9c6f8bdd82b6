package node_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func sendAsync(ctx context.Context, n *node.Node, e node.Envelope, text string) (uint64, error) {
	receipt, err := n.PublishAsyncWith(ctx, e, []byte(text))
	if err != nil {
		return 0, err
	}
	return receipt.Wait(ctx)
}

func TestARepeatReturnsTheFirstSeqThroughARestartAndAChange(t *testing.T) {
	t.Parallel()
	g, e := nodetest.New(t, 2), node.Envelope{Topic: "t", Key: "order 7"}
	send(t, g.Node(0), "before")
	for _, meanwhile := range []func(){
		func() {},
		func() { send(t, g.Node(0), "between") },
		func() { g.Stop(0); g.Start(0) },
		func() { g.Change(1) },
	} {
		meanwhile()
		if seq := sendWith(t, g.Node(0), e, "a", "bc"); seq != 2 {
			t.Fatalf("got seq %d", seq)
		}
		for topic, payloads := range map[string][][]byte{"t": {[]byte("ab"), []byte("c")}, "u": {[]byte("a"), []byte("bc")}} {
			if _, err := g.Node(0).PublishWith(t.Context(), node.Envelope{Topic: topic, Key: e.Key}, payloads...); !errors.Is(err, node.ErrKeyReused) {
				t.Fatalf("%q on %s: got %v", payloads, topic, err)
			}
		}
	}
	noError(t, g.Node(0).AwaitDelivery(t.Context(), send(t, g.Node(0), "after")))
	sendWith(t, g.Node(1), e, "another member's")
	if got := textsOf(g.Await(0, 6)); !slices.Equal(got, []string{"before", "a", "bc", "between", "after", "another member's"}) {
		t.Errorf("delivered %q", got)
	}
}

func TestConcurrentRepeatsAreSentOnce(t *testing.T) {
	t.Parallel()
	const keys, callers = 40, 6
	n := nodetest.New(t, 1).Node(0)
	var seqs [keys][callers]uint64
	var calls sync.WaitGroup
	for i := range keys * callers {
		calls.Go(func() {
			e := node.Envelope{Key: fmt.Sprint(i / callers)}
			var err error
			if i%2 == 0 {
				seqs[i/callers][i%callers], err = n.PublishWith(t.Context(), e, []byte(e.Key))
			} else {
				seqs[i/callers][i%callers], err = sendAsync(t.Context(), n, e, e.Key)
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	calls.Wait()
	if published := n.Status().Published; published != keys {
		t.Fatalf("%d messages were sent for %d keys", published, keys)
	}
	noError(t, n.AwaitDelivery(t.Context(), keys))
	texts := textsOf(collect(t, n, node.Query{}))
	for key, told := range seqs {
		for _, seq := range told {
			if texts[seq-1] != fmt.Sprint(key) {
				t.Errorf("key %d was told seq %d, which is %q", key, seq, texts[seq-1])
			}
		}
	}
}

func TestAKeyStandsForOneOfTheMessagesHandedOver(t *testing.T) {
	t.Parallel()
	n := nodetest.New(t, 1).Node(0)
	const count = 1000
	for i := range count {
		var e node.Envelope
		if i%3 == 2 {
			e.Key = fmt.Sprint(i)
		}
		_, err := n.PublishAsyncWith(t.Context(), e, []byte(fmt.Sprint(i)))
		noError(t, err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // a key that is never freed blocks its repeat
	defer cancel()
	for i := 2; i < count; i += 3 {
		if seq, err := sendAsync(ctx, n, node.Envelope{Key: fmt.Sprint(i)}, fmt.Sprint(i)); err != nil || seq != uint64(i+1) {
			t.Fatalf("the repeat of message %d got seq %d, %v", i+1, seq, err)
		}
	}
}

func TestAWithdrawnCallFreesItsKey(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g, e := nodetest.New(t, 2), node.Envelope{Key: "k"}
		n := g.Node(0)
		g.Stop(1)
		before := len(fill(t, n))
		ctx, cancel := context.WithCancel(t.Context())
		withdrawn, second := make(chan error), make(chan error)
		go func() {
			_, err := n.PublishWith(ctx, e, []byte("withdrawn"))
			withdrawn <- err
		}()
		waitFor(t, "it waits", func() bool { return n.Waiting() == 1 })
		go func() {
			_, err := n.PublishWith(t.Context(), e, []byte("sent"))
			second <- err
		}()
		cancel()
		if err := <-withdrawn; !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
		g.Start(1)
		noError(t, <-second)
		if got := g.Await(1, before+1)[before]; string(got.Data) != "sent" {
			t.Errorf("delivered %q", got.Data)
		}
	})
}

// Nobody reads node4's log, so its second message is never delivered, and is lost when node4 is removed.
func TestALeaverVouchesOnlyForKeysThatCount(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newGated(t, 4)
		n := g.Node(node4)
		g.Check(n.AwaitDelivery(g.Bounded(), sendWith(t, n, node.Envelope{Key: "heard"}, "")))
		muteNode4(g)
		sendWith(t, n, node.Envelope{Key: "void"}, "")
		g.Check(n.AwaitChange(g.Bounded(), g.Change(firstThree, nil, node4)))
		if seq, err := n.PublishWith(g.Bounded(), node.Envelope{Key: "void"}, nil); !errors.Is(err, node.ErrLeft) {
			t.Errorf("the lost message has seq %d, %v", seq, err)
		}
		if seq := sendWith(t, n, node.Envelope{Key: "heard"}, ""); seq != 1 {
			t.Errorf("the delivered one has seq %d", seq)
		}
	})
}
