// Package guide holds the Go code that docs/guides/embed.md and docs/reference/go.md show, and runs it.
package guide

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/node/server"
	"github.com/bcrb-net/bcrb/proof"
)

func placeOrder(ctx context.Context, p node.Publisher, id string, order []byte) error {
	seq, err := p.PublishWith(ctx, node.Envelope{Topic: "orders/new", Key: id}, order)
	if err != nil {
		return err
	}
	return p.AwaitDelivery(ctx, seq)
}

func publishAll(ctx context.Context, n *node.Node, events [][]byte) error {
	for _, event := range events {
		if _, err := n.PublishAsync(ctx, event); err != nil {
			return err
		}
	}
	return n.Flush(ctx) // nil once all are on disk, or else the first failure
}

// follow reads on from a saved cursor, which is "" the first time. apply must store
// the message's effect and the new cursor in one atomic write.
func follow(ctx context.Context, n *node.Node, saved string, apply func(m node.Message, cursor string) error) error {
	group, cursor, err := node.ParseGroupCursor(saved)
	if err != nil {
		return err
	}
	lastingID := n.Status().LastingID
	for m, err := range n.Read(ctx, node.Query{After: cursor, Group: group, Follow: true}) {
		if err != nil {
			return err
		}
		cursor.Advance(m)
		if err := apply(m, node.FormatGroupCursor(lastingID, cursor)); err != nil {
			return err
		}
	}
	return nil
}

// firstFailure returns the position of the first message to publish again, or len(receipts).
func firstFailure(ctx context.Context, c *client.Client, receipts []client.Receipt) int {
	if err := c.Flush(ctx); err != nil {
		c.Resume() // only once no other goroutine publishes through c
		for i, receipt := range receipts {
			if _, err := receipt.Wait(ctx); err != nil {
				return i
			}
		}
	}
	return len(receipts)
}

func TestAMemberCatchesUp(t *testing.T) {
	g := nodetest.New(t, 4)
	g.Stop(3)
	if _, err := g.Node(0).Publish(t.Context(), []byte("hello")); err != nil {
		t.Fatal(err)
	}
	g.Start(3)
	if got := g.Await(3, 1); string(got[0].Data) != "hello" {
		t.Errorf("node4 delivered %q", got[0].Data)
	}
}

func TestFollowGoesOnAtAnotherMember(t *testing.T) {
	g := nodetest.New(t, 2)
	if err := publishAll(t.Context(), g.Node(0), [][]byte{[]byte("a"), []byte("b"), []byte("c")}); err != nil {
		t.Fatal(err)
	}
	var saved, got string
	for _, member := range []int{0, 1, 0} {
		err := follow(t.Context(), g.Node(member), saved, func(m node.Message, cursor string) error {
			saved, got = cursor, got+string(m.Data)
			return io.EOF
		})
		if !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
	}
	if got != "abc" {
		t.Errorf("read %q", got)
	}
}

func orderThroughTheSocket(ctx context.Context, n *node.Node) error {
	s, err := server.Serve(n)
	if err != nil {
		return err
	}
	defer s.Close()

	home := n.Home()
	c := client.New(home) // or client.NewRemote(url, token), over the network
	defer c.Close()
	return placeOrder(ctx, c, "order-17", []byte("tea"))
}

func TestAnOrderIsPlacedOnce(t *testing.T) {
	n := nodetest.New(t, 1).Node(0)
	for range 2 {
		if err := orderThroughTheSocket(t.Context(), n); err != nil {
			t.Fatal(err)
		}
	}
	if got := n.Delivered(); got != 1 {
		t.Errorf("%d messages were delivered", got)
	}
}

func TestFirstFailureFindsAReusedKey(t *testing.T) {
	ctx, n := t.Context(), nodetest.New(t, 1).Node(0)
	s, err := server.Serve(n)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	c := client.New(n.Home())
	defer c.Close()

	var receipts []client.Receipt
	for i, key := range strings.Fields("a b a") {
		receipt, err := c.PublishAsyncWith(ctx, node.Envelope{Key: key}, fmt.Append(nil, i))
		if err != nil {
			t.Fatal(err)
		}
		receipts = append(receipts, receipt)
	}
	if got := firstFailure(ctx, c, receipts); got != 2 {
		t.Errorf("the first failure is at %d", got)
	}
	if _, err := c.Publish(ctx, []byte("again")); err != nil {
		t.Errorf("after Resume: %v", err)
	}
}

func audit(ctx context.Context, fingerprint string, sources []node.Source, record func(node.Message)) error {
	trust, err := proof.ParseTrust(fingerprint)
	if err != nil {
		return err
	}
	r := client.NewVerifyingReader(trust, sources, client.VerifyOptions{})
	for m, err := range r.Read(ctx, node.Query{After: node.Cursor{}}) { // from the very beginning
		if err != nil {
			return err
		}
		record(m)
	}
	return nil
}

func TestAnAuditSeesTheOrder(t *testing.T) {
	n := nodetest.New(t, 1).Node(0)
	if err := placeOrder(t.Context(), n, "order-17", []byte("tea")); err != nil {
		t.Fatal(err)
	}
	s, err := server.Serve(n)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	var got string
	err = audit(t.Context(), n.Status().Fingerprint, []node.Source{client.New(n.Home())}, func(m node.Message) { got += string(m.Data) })
	if got != "tea" || err != nil {
		t.Errorf("the audit saw %q, and ended with %v", got, err)
	}
}
