package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/server"
)

// publishOverHTTP makes a request for each message on the node's socket, as a program in any
// language would. Each caller keeps its connection open.
func publishOverHTTP(s *testbed, nodes []*node.Node) (publisher, error) {
	var clients []*http.Client
	for _, n := range nodes[:s.senders] {
		if _, err := server.Serve(n); err != nil {
			return nil, err
		}
		dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", filepath.Join(n.Home(), "node.sock"))
		}
		clients = append(clients, &http.Client{Transport: &http.Transport{DialContext: dial, MaxIdleConnsPerHost: s.callers}})
	}
	return s.oneByOne(func(ctx context.Context, member int, msg []byte) error {
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://bcrb/v1/messages", bytes.NewReader(msg))
		if err != nil {
			return err
		}
		response, err := clients[member].Do(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		answer, err := io.ReadAll(response.Body)
		if response.StatusCode != http.StatusOK {
			return fmt.Errorf("member %d answered %s: %s", member, response.Status, answer)
		}
		return err
	}), nil
}
