package main

import (
	"context"
	"github.com/bcrb-net/bcrb/node"
	"log"
)

func main() {
	n, err := node.Open(context.Background(), "net/node1")
	if err != nil {
		log.Fatal(err)
	}
	defer n.Close()
	if _, err := n.Publish(context.Background(), []byte("hello")); err != nil {
		log.Fatal(err)
	}
	for m, err := range n.Messages(context.Background(), 0) {
		if err != nil {
			log.Fatal(err)
		}
		log.Printf("%s: %q", m.Name, m.Data)
	}
}
