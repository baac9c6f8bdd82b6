package client_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/server"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

// exampleNode does what "bcrb-node testnet", "token add" and "run --api" do, for a group of one.
func exampleNode() (url, token string, stop func()) {
	ctx, parent := context.Background(), must(os.MkdirTemp("", "bcrb-example-"))
	dir := must(home.Testnet(parent, 1, 0))[0]
	n := must(node.Open(ctx, dir))
	s := must(server.Serve(n, server.WithNetwork(server.Network{Addr: "127.0.0.1:0"})))
	return s.URL(), must(home.AddToken(ctx, dir, "shop", home.Read, home.Publish)), func() {
		s.Close()
		n.Close()
		_ = os.RemoveAll(parent)
	}
}

// A service sends each order once, however often it tries, and reads on from a cursor.
func Example() {
	url, token, stop := exampleNode()
	defer stop()
	ctx := context.Background()

	c, err := client.NewRemote(url, token) // or client.New(home), for the socket
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	for _, order := range []string{"tea", "tea", "milk"} {
		seq, err := c.PublishWith(ctx, node.Envelope{Topic: "orders/eu", Key: "order-" + order}, []byte(order))
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println("sent", order, "as seq", seq)
	}

	// saved is what node.FormatGroupCursor returned in an earlier run, at any member. It is empty in the
	// first run.
	saved := ""
	group, cursor, err := node.ParseGroupCursor(saved)
	if err != nil {
		log.Fatal(err)
	}
	for m, err := range c.Read(ctx, node.Query{After: cursor, Group: group, Topics: []string{"orders/*"}, Follow: true}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s on %s: %s\n", m.Name, m.Topic, m.Data)
		if cursor.Advance(m); m.Seq == 2 {
			break
		}
	}
	// Output:
	// sent tea as seq 1
	// sent tea as seq 1
	// sent milk as seq 2
	// node1 on orders/eu: tea
	// node1 on orders/eu: milk
}
