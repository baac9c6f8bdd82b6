package server

import (
	"bufio"
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

var testContext, await = testgroup.Context, testgroup.Until

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// stuckNode returns a node that accepts nothing, because it has met no peer.
func stuckNode(t *testing.T) *node.Node {
	dir := must(home.Testnet(t.TempDir(), 4, 0))[0]
	n := must(node.Open(t.Context(), dir))
	t.Cleanup(func() { n.Close() })
	return n
}

func serve(t *testing.T, n *node.Node) *Server {
	s := must(Serve(n))
	t.Cleanup(func() { must(0, s.Close()) })
	return s
}

// A testServer is a node with its server. It serves the socket at once, and loopback TCP after start is
// called. secret is a token that has every right.
type testServer struct {
	t      *testing.T
	node   *node.Node
	dir    string
	server *Server
	owner  *client.Client
	config Network
	limits networkLimits
	roots  *x509.CertPool
	addr   string
	secret string

	listen                  listenFunc
	dialSocket, dialNetwork func() (net.Conn, error)
}

// newTestServer returns a testServer that does not serve TCP yet. Its timeouts are so long that none expires
// unless a test lowers it.
func newTestServer(t *testing.T, n *node.Node) *testServer {
	s := unstartedServer(t, n)
	s.limits = networkLimits{connections: 64, grace: time.Second, request: time.Hour, body: time.Hour, idle: time.Hour, stall: time.Hour, tokenPoll: time.Hour}
	s.limits.discard = defaultDiscard
	s.server, s.owner = serve(t, n), client.New(s.dir)
	s.listen = connlimit.ListenTCP
	s.dialSocket = func() (net.Conn, error) { return api.Dial(t.Context(), s.dir) }
	s.dialNetwork = func() (net.Conn, error) { return net.Dial("tcp", s.addr) }
	return s
}

func unstartedServer(t *testing.T, n *node.Node) *testServer {
	s := &testServer{t: t, node: n, dir: n.Home(), config: Network{Addr: "127.0.0.1:0"}, roots: x509.NewCertPool()}
	s.secret = s.token("all", home.Read, home.Publish)
	return s
}

func readyServer(t *testing.T) *testServer { return newTestServer(t, nodetest.New(t, 1).Node(0)) }
func stuckServer(t *testing.T) *testServer { return newTestServer(t, stuckNode(t)) }

// withAndWithoutTLS runs test twice, each time on a new testServer that does not serve TCP yet.
func withAndWithoutTLS(t *testing.T, open func(*testing.T) *testServer, test func(*testing.T, *testServer)) {
	t.Run("plain", func(t *testing.T) { test(t, open(t)) })
	t.Run("TLS", func(t *testing.T) {
		s := open(t)
		s.config.CertFile, s.config.KeyFile = s.certify(t.TempDir(), 1)
		test(t, s)
	})
}

func (s *testServer) start() *testServer {
	s.t.Helper()
	url, err := s.server.listenNetwork(s.dir, s.config, s.limits, s.listen)
	if err != nil {
		s.t.Fatal(err)
	}
	_, s.addr, _ = strings.Cut(url, "://")
	return s
}

func (s *testServer) network() *network { return s.server.network.Load() }

func (s *testServer) token(name string, rights ...home.Right) string {
	return must(home.AddToken(s.t.Context(), s.dir, name, rights...))
}

// requests counts the requests that a token has admitted, and that have not ended.
func (s *testServer) requests() int {
	tokens := s.network().tokens
	tokens.mu.Lock()
	defer tokens.mu.Unlock()
	return len(tokens.requests)
}

func (s *testServer) write(path string, data []byte) {
	s.t.Helper()
	must(0, home.WriteFile(path, data, 0o600))
}

func (s *testServer) say(messages ...string) { testgroup.Say(s.t, s.node, messages...) }

// certify writes a certificate that the test's clients trust, and its key.
func (s *testServer) certify(dir string, serial int64) (certFile, keyFile string) {
	return s.certifyChain(dir, serial, goodDates)
}

// dates are when a certificate begins and ends, counted from now.
type dates struct{ from, until time.Duration }

const day = 24 * time.Hour

var goodDates = dates{-day, 90 * day}

// certifyChain writes a chain of certificates, and the key of the first. chain has the dates of the server's
// own certificate, and then those of each authority above it. The test's clients trust the last one.
func (s *testServer) certifyChain(dir string, serial int64, chain ...dates) (certFile, keyFile string) {
	var signer *x509.Certificate
	var signerKey *ecdsa.PrivateKey
	var text []byte
	for depth, d := range slices.Backward(chain) {
		key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
		template := &x509.Certificate{
			SerialNumber: big.NewInt(serial), Subject: pkix.Name{CommonName: fmt.Sprint("level ", depth)}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
			NotBefore: time.Now().Add(d.from), NotAfter: time.Now().Add(d.until), IsCA: depth > 0, BasicConstraintsValid: true,
		}
		der := must(x509.CreateCertificate(rand.Reader, template, cmp.Or(signer, template), &key.PublicKey, cmp.Or(signerKey, key)))
		if signer, signerKey = must(x509.ParseCertificate(der)), key; text == nil {
			s.roots.AddCert(signer)
		}
		text = append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), text...)
	}
	certFile, keyFile = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	s.write(certFile, text)
	s.write(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(signerKey))}))
	return certFile, keyFile
}

// A testConn is one client connection to a testServer.
type testConn struct {
	net.Conn
	t   *testing.T
	in  *bufio.Reader
	raw net.Conn // beneath any TLS
}

// dialRaw connects over TCP, and sends nothing, not even a TLS handshake.
func (s *testServer) dialRaw() *testConn { return s.wrapConn(must(s.dialNetwork())) }

// atSocket connects to the Unix socket.
func (s *testServer) atSocket() *testConn { return s.wrapConn(must(s.dialSocket())) }

func (s *testServer) wrapConn(conn net.Conn) *testConn {
	s.t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(3 * time.Minute)) // longer than any of the default limits
	return &testConn{conn, s.t, bufio.NewReader(conn), conn}
}

func (s *testServer) dial() *testConn {
	v := s.dialRaw()
	if s.config.CertFile != "" {
		v.Conn = tls.Client(v.Conn, &tls.Config{RootCAs: s.roots, ServerName: "127.0.0.1", NextProtos: []string{"h2", "http/1.1"}})
		v.in.Reset(v.Conn)
	}
	return v
}

// ask connects over TCP, and sends the header of a request such as "GET /v1/status". The secret may be empty.
func (s *testServer) ask(secret, request string, headers ...string) *testConn {
	return s.dial().ask(secret, request, headers...)
}

func (v *testConn) ask(secret, request string, headers ...string) *testConn {
	if secret != "" {
		headers = append(headers, "Authorization: Bearer "+secret)
	}
	return v.say(request + " HTTP/1.1\r\n" + strings.Join(append(headers, "Host: x"), "\r\n") + "\r\n\r\n")
}

func (v *testConn) say(text string) *testConn {
	_, _ = io.WriteString(v, text) // a refusal may cut it short
	return v
}

type reply struct {
	header http.Header
	body   *bufio.Reader
}

func (r reply) rest() string { return string(must(io.ReadAll(r.body))) }

func (v *testConn) gets(status int) reply {
	v.t.Helper()
	response, err := http.ReadResponse(v.in, nil) //nolint:bodyclose // it ends with the connection
	if err != nil {
		v.t.Fatalf("want %d, got %v", status, err)
	}
	r := reply{response.Header, bufio.NewReader(response.Body)}
	if response.StatusCode != status {
		v.t.Fatalf("want %d, got %s: %s", status, response.Status, r.rest())
	}
	return r
}

func (v *testConn) isRefused(code, says string) http.Header {
	v.t.Helper()
	r := v.gets((&api.Failure{Code: code}).Status())
	var f api.Failure
	if text := r.rest(); json.Unmarshal([]byte(text), &f) != nil || f.Code != code || !strings.Contains(f.Message, says) || strings.Contains(text, "bcrb_") {
		v.t.Errorf("got %s, want %s: %s", text, code, says)
	}
	return r.header
}

// isClosed reads until the server ends the connection.
func (v *testConn) isClosed() {
	v.t.Helper()
	if _, err := io.Copy(io.Discard, v.in); errors.Is(err, os.ErrDeadlineExceeded) {
		v.t.Fatal("the connection was left open")
	}
}

// follow opens a stream of new messages.
func (s *testServer) follow(secret string) reply {
	s.t.Helper()
	return s.ask(secret, "GET /v1/messages?from=new&follow=true").gets(http.StatusOK)
}

// carries delivers a message, and checks that each of the streams gets it.
func (s *testServer) carries(streams ...reply) {
	s.t.Helper()
	text := fmt.Sprint("message ", s.node.Delivered())
	s.say("=" + text)
	for _, stream := range streams {
		if line, err := stream.body.ReadString('\n'); !strings.Contains(line, text) {
			s.t.Fatalf("a stream gave %q, %v", line, err)
		}
	}
}

// isCut checks that a stream ends with nothing more, and not as if it were complete.
func (s *testServer) isCut(stream reply) {
	s.t.Helper()
	if rest, err := io.ReadAll(stream.body); len(rest) > 0 || err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		s.t.Fatalf("the stream went on with %q, %v", rest, err)
	}
}

// do makes a request on the socket with net/http. header holds alternating names and values.
func (s *testServer) do(method, target, body string, header ...string) *http.Response {
	r, v := must(http.NewRequest(method, "http://bcrb"+target, strings.NewReader(body))), s.atSocket()
	for i := 0; i < len(header); i += 2 {
		r.Header.Add(header[i], header[i+1])
	}
	must(0, r.Write(v))
	return must(http.ReadResponse(v.in, r))
}

func (s *testServer) text(method, target, body string, header ...string) (http.Header, string) {
	s.t.Helper()
	resp := s.do(method, target, body, header...) //nolint:bodyclose // it ends with the connection
	return resp.Header, string(must(io.ReadAll(resp.Body)))
}

func (s *testServer) stream(target string, header ...string) *bufio.Reader {
	s.t.Helper()
	return bufio.NewReader(s.do("GET", target, "", header...).Body) //nolint:bodyclose // it ends with the connection
}
