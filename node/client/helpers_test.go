package client

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"iter"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/server"
)

var testContext, await, say, collect = testgroup.Context, testgroup.Until, testgroup.Say, testgroup.Collect

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// texts reads a query to its end, and returns the payloads with a space after each.
func texts(chunks iter.Seq2[[]node.Message, error]) (all string) {
	for chunk, err := range chunks {
		for _, m := range must(chunk, err) {
			all += string(m.Data) + " "
		}
	}
	return all
}

func serve(t *testing.T, n *node.Node, opts ...server.Option) (*server.Server, *Client) {
	s := must(server.Serve(n, opts...))
	t.Cleanup(func() { must(0, s.Close()) })
	return s, New(n.Home())
}

// serveRemotely returns a client that reaches n over TCP, with every right.
func serveRemotely(t *testing.T, n *node.Node, secure bool) (*server.Server, *Client) {
	config := server.Network{Addr: "127.0.0.1:0"}
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	if secure {
		lender := httptest.NewTLSServer(nil) // only to borrow its certificate
		lender.Close()
		config.CertFile = filepath.Join(t.TempDir(), "both.pem")
		config.KeyFile = config.CertFile
		key := &pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey))}
		both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}), pem.EncodeToMemory(key)...)
		must(0, os.WriteFile(config.CertFile, both, 0o600))
		trust.RootCAs.AddCert(lender.Certificate())
	}
	s, _ := serve(t, n, server.WithNetwork(config))
	token := must(home.AddToken(t.Context(), n.Home(), fmt.Sprint("secure-", secure), home.Read, home.Publish))
	c := must(NewRemote(s.URL(), token, WithTLS(trust)))
	t.Cleanup(func() { c.Close() })
	return s, c
}

// fakeNode starts an HTTP server that plays a node. It returns a client for that server, and the server's
// count of connections.
func fakeNode(t *testing.T, handle http.HandlerFunc) (*Client, *atomic.Int64) {
	var connections atomic.Int64
	s := httptest.NewUnstartedServer(handle)
	s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	s.Start()
	t.Cleanup(s.Close)
	return must(NewRemote(s.URL, "")), &connections
}

// writeError answers as a node does.
func writeError(w http.ResponseWriter, err error) {
	body, status := api.NewFailure(err)
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

// relay acts as a proxy in front of the socket in dir. After most bytes of the body, it ends the answer as if
// the answer were complete.
func relay(w http.ResponseWriter, r *http.Request, dir string, most int64) {
	conn, err := api.Dial(r.Context(), dir)
	if err != nil {
		http.Error(w, "<h1>Bad Gateway</h1>", http.StatusBadGateway)
		return
	}
	defer conn.Close()
	defer context.AfterFunc(r.Context(), func() { conn.Close() })()
	_ = r.Write(conn)
	header, body, err := readResponse(conn)
	if err != nil {
		writeError(w, err)
		return
	}
	maps.Copy(w.Header(), header)
	for buf := make([]byte, 4096); err == nil && most > 0; {
		_ = http.NewResponseController(w).Flush()
		var n int
		n, err = body.Read(buf[:min(most, int64(len(buf)))])
		_, _ = w.Write(buf[:n])
		most -= int64(n)
	}
}
