package node_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// exampleHomes writes the homes of a new group, as "bcrb-node testnet" does.
func exampleHomes(size int) (homes []string, remove func()) {
	dir, err := os.MkdirTemp("", "bcrb-example-")
	if err != nil {
		log.Fatal(err)
	}
	if homes, err = home.Testnet(dir, size, 0); err != nil {
		log.Fatal(err)
	}
	return homes, func() { _ = os.RemoveAll(dir) }
}

// exampleNode opens the only member of a new group, which has delivered texts.
func exampleNode(texts ...string) (n *node.Node, dir string, remove func()) {
	ctx := context.Background()
	homes, removeHomes := exampleHomes(1)
	n, err := node.Open(ctx, homes[0])
	if err != nil {
		log.Fatal(err)
	}
	for _, text := range texts {
		seq, err := n.Publish(ctx, []byte(text))
		if err != nil {
			log.Fatal(err)
		}
		if err := n.AwaitDelivery(ctx, seq); err != nil {
			log.Fatal(err)
		}
	}
	return n, homes[0], func() { _ = n.Close(); removeHomes() }
}

// Two members find each other by address, and one reads what the other wrote.
func ExampleOpen() {
	ctx := context.Background()
	homes, remove := exampleHomes(2)
	defer remove()

	first, err := node.Open(ctx, homes[0])
	if err != nil {
		log.Fatal(err)
	}
	defer first.Close()
	second, err := node.Open(ctx, homes[1], node.WithPeers(first.Addrs()...))
	if err != nil {
		log.Fatal(err)
	}
	defer second.Close()

	if _, err := first.Publish(ctx, []byte("hello")); err != nil {
		log.Fatal(err)
	}
	for m, err := range second.Messages(ctx, 0) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %s\n", m.Name, m.Data)
		break
	}
	// Output: node1: hello
}

func ExampleNode_Publish() {
	n, _, remove := exampleNode()
	defer remove()

	for _, text := range []string{"one", "two"} {
		seq, err := n.Publish(context.Background(), []byte(text))
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%q is on disk as message %d\n", text, seq)
	}
	// Output:
	// "one" is on disk as message 1
	// "two" is on disk as message 2
}

func ExampleNode_PublishAsync() {
	n, _, remove := exampleNode()
	defer remove()
	ctx := context.Background()

	var last node.Receipt
	for i := range 1000 {
		var err error
		if last, err = n.PublishAsync(ctx, fmt.Append(nil, "reading ", i)); err != nil {
			log.Fatal(err)
		}
	}
	if err := n.Flush(ctx); err != nil {
		log.Fatal(err)
	}
	fmt.Println(last.Wait(ctx))
	// Output: 1000 <nil>
}

func ExampleNode_PublishBatch() {
	n, _, remove := exampleNode("earlier")
	defer remove()

	transfer := [][]byte{[]byte("debit ann 5"), []byte("credit bob 5")}
	first, err := n.PublishBatch(context.Background(), transfer)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("both accepted, from seq", first)
	// Output: both accepted, from seq 2
}

// Once a message has been delivered at any member, it comes before everything that any member publishes
// afterwards. When Publish returns, that is not yet guaranteed.
func ExampleNode_AwaitDelivery() {
	ctx := context.Background()
	n, _, remove := exampleNode()
	defer remove()

	seq, err := n.Publish(ctx, []byte("hello"))
	if err != nil {
		log.Fatal(err)
	}
	if err := n.AwaitDelivery(ctx, seq); err != nil {
		log.Fatal(err)
	}
	fmt.Println("delivered up to index", n.Delivered())
	// Output: delivered up to index 1
}

// An application saves the index of the last message that it has dealt with, and resumes from the next one.
// It should also save the node's origin, and check that with [node.Query.Origin], since a saved index is no
// longer valid after a rejoin.
func ExampleNode_Messages() {
	n, _, remove := exampleNode("one", "two", "three")
	defer remove()

	saved := uint64(1)
	for m, err := range n.Messages(context.Background(), saved+1) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%d %s: %s\n", m.Index, m.Name, m.Data)
		if m.Index == n.Delivered() {
			break // without this, the loop goes on to wait for new messages
		}
	}
	// Output:
	// 2 node1: two
	// 3 node1: three
}

// The start for Live is fixed when Messages is called, and not when the loop begins. So if you call Messages
// before you publish a question, you cannot miss the answer.
func ExampleNode_Messages_live() {
	ctx := context.Background()
	n, _, remove := exampleNode("old")
	defer remove()

	messages := n.Messages(ctx, node.Live)
	if _, err := n.Publish(ctx, []byte("new")); err != nil {
		log.Fatal(err)
	}
	for m, err := range messages {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s\n", m.Data)
		break
	}
	// Output: new
}

func ExampleNode_Status() {
	homes, remove := exampleHomes(4)
	defer remove()
	n, err := node.Open(context.Background(), homes[0])
	if err != nil {
		log.Fatal(err)
	}
	defer n.Close()

	s := n.Status()
	fmt.Printf("%s needs %d of %d members; ready: %t\n", s.Name, s.Quorum, len(s.Members), s.Ready)
	// Output: node1 needs 3 of 4 members; ready: false
}

func ExampleHistory() {
	n, dir, remove := exampleNode("one", "two")
	defer remove()
	if err := n.Close(); err != nil {
		log.Fatal(err)
	}

	for m, err := range node.History(context.Background(), dir, 0) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%d %s\n", m.Index, m.Data)
	}
	// Output:
	// 1 one
	// 2 two
}

// The application makes its own host, with the member's key, and its own router.
func ExampleWithHost() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	homes, remove := exampleHomes(1)
	defer remove()

	text, err := os.ReadFile(filepath.Join(homes[0], "identity.key"))
	if err != nil {
		log.Fatal(err)
	}
	identity, err := keys.ParseIdentity(text)
	if err != nil {
		log.Fatal(err)
	}
	h, err := libp2p.New(libp2p.Identity(identity.PrivKey()), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))
	if err != nil {
		log.Fatal(err)
	}
	defer h.Close()
	router, err := pubsub.NewGossipSub(ctx, h)
	if err != nil {
		log.Fatal(err)
	}

	n, err := node.Open(ctx, homes[0], node.WithHost(h), node.WithPubSub(router))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("same peer:", n.ID() == h.ID())
	if err := n.Close(); err != nil {
		log.Fatal(err)
	}
	fmt.Println("host still listening:", len(h.Network().ListenAddresses()) > 0)
	// Output:
	// same peer: true
	// host still listening: true
}

// A repeat with the same key sends nothing, even after a crash.
func ExampleNode_PublishWith() {
	n, _, remove := exampleNode()
	defer remove()

	envelope := node.Envelope{Topic: "orders/new", Key: "order 1042"}
	for _, text := range []string{"two apples", "two apples", "three pears"} {
		seq, err := n.PublishWith(context.Background(), envelope, []byte(text))
		fmt.Println(seq, errors.Is(err, node.ErrKeyReused))
	}
	// Output:
	// 1 false
	// 1 false
	// 0 true
}

// A cursor's text lets a reader carry on later, at this member or any other.
func ExampleNode_Read() {
	n, _, remove := exampleNode("one", "two", "three")
	defer remove()

	saved := ""
	for range 3 {
		cursor, err := node.ParseCursor(saved)
		if err != nil {
			log.Fatal(err)
		}
		for m, err := range n.Read(context.Background(), node.Query{After: cursor}) {
			if err != nil {
				log.Fatal(err)
			}
			fmt.Printf("%d: %s\n", m.Seq, m.Data)
			cursor.Advance(m)
			saved = cursor.String()
			break
		}
	}
	// Output:
	// 1: one
	// 2: two
	// 3: three
}
