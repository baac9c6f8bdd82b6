package server_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/server"
)

// exampleHome writes the home of a group of one, as "bcrb-node testnet" does, and
// gives it a token, as "bcrb-node token add" does.
func exampleHome() (dir, secret string, remove func()) {
	parent, err := os.MkdirTemp("", "bcrb-example-")
	if err != nil {
		log.Fatal(err)
	}
	homes, err := home.Testnet(parent, 1, 0)
	if err != nil {
		log.Fatal(err)
	}
	if secret, err = home.AddToken(context.Background(), homes[0], "reader", home.Read); err != nil {
		log.Fatal(err)
	}
	return homes[0], secret, func() { _ = os.RemoveAll(parent) }
}

// After Serve, the bcrb-node commands work on the application's home, and a client with a token can reach the
// node over TCP.
func ExampleServe() {
	dir, secret, remove := exampleHome()
	defer remove()

	n, err := node.Open(context.Background(), dir)
	if err != nil {
		log.Fatal(err)
	}
	defer n.Close()
	s, err := server.Serve(n, server.WithNetwork(server.Network{Addr: "127.0.0.1:0"})) // without the option, only the socket
	if err != nil {
		log.Fatal(err)
	}
	defer s.Close()

	for _, token := range []string{"a guess", secret} {
		request, err := http.NewRequest(http.MethodGet, s.URL()+"/v1/status", nil)
		if err != nil {
			log.Fatal(err)
		}
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			log.Fatal(err)
		}
		response.Body.Close()
		fmt.Println(response.Status)
	}
	// Output:
	// 401 Unauthorized
	// 200 OK
}
