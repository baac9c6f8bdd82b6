package client

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

// The client speaks HTTP/1.1 itself. An http.Transport cannot half-close a connection,
// does not say whether a request left whole, and may send one again.

const (
	// backlogTimeout is how long to try a socket whose queue is full.
	backlogTimeout = 5 * time.Second

	maxAnswer    = 64 << 20 // the list of epochs only ever grows
	maxErrorBody = 64 << 10
	// smallBody is the most that is copied to go in one packet with its head.
	smallBody = 16 << 10
)

// errLost means that the connection broke, or the node did not answer.
var errLost = errors.New("lost the connection to the node")

// A request is sent at most once, unless it is known to have had no effect.
type request struct {
	method, target string
	key            string
	body           []byte
}

type rawConn interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

// A clientConn carries one request at a time.
type clientConn struct {
	net.Conn
	raw    rawConn // the same, below any TLS
	remote *remote // nil on the socket
	reused bool
	clean  bool // the last answer was read to its end, and another request may follow
	expiry *time.Timer
}

func (c *Client) connect(ctx context.Context) (*clientConn, error) {
	if c.remote != nil {
		conn, err := c.remote.connect(ctx)
		return conn, preferContextErr(ctx, err)
	}
	conn, err := api.Dial(ctx, c.dir)
	// The queue of newcomers is full for as long as the node is clearing places.
	for deadline := time.Now().Add(backlogTimeout); errors.Is(err, syscall.EAGAIN) && time.Now().Before(deadline); {
		time.Sleep(redialInterval)
		conn, err = api.Dial(ctx, c.dir)
	}
	switch {
	case err == nil:
		return &clientConn{Conn: conn, raw: conn}, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	}
	return nil, explainDial(c.dir, err)
}

// Close does not wait to say goodbye in TLS, since HTTP marks its own ends.
func (c *clientConn) Close() error { return c.raw.Close() }

// release ends the use of a connection, which is kept only if nothing has disturbed it.
func (c *clientConn) release(undisturbed bool) {
	if c.remote != nil && c.clean && undisturbed {
		c.remote.keep(c)
	} else {
		c.Close()
	}
}

// expectWithin bounds the next silence on the network.
func (c *clientConn) expectWithin(limit time.Duration) {
	if c.remote != nil {
		_ = c.SetReadDeadline(time.Now().Add(limit))
	}
}

// send fails only if the node cannot have read the whole request.
func (c *clientConn) send(r request) error {
	prefix, header := "", "Host: bcrb\r\nConnection: close\r\n"
	if c.remote != nil {
		prefix, header = c.remote.prefix, c.remote.header
	}
	if r.key != "" {
		header += api.HeaderKey + ": " + r.key + "\r\n"
	}
	head := fmt.Appendf(nil, "%s %s%s HTTP/1.1\r\n%sContent-Length: %d\r\n\r\n", r.method, prefix, r.target, header, len(r.body))
	if len(r.body) <= smallBody {
		head, r.body = append(head, r.body...), nil
	}
	if _, err := c.Write(head); err != nil || len(r.body) == 0 {
		return err
	}
	_, err := c.Write(r.body)
	return err
}

// readResponse returns the head and body of a success, else a *failure, a *foreignError,
// errNotHTTP or errLost.
func readResponse(conn net.Conn) (http.Header, io.Reader, error) {
	head := &io.LimitedReader{R: conn, N: maxAnswer}
	in := bufio.NewReader(head)
	if start, err := in.Peek(len("HTTP/")); err != nil {
		return nil, nil, errLost
	} else if string(start) != "HTTP/" {
		return nil, nil, errNotHTTP
	}
	for {
		resp, err := http.ReadResponse(in, nil) //nolint:bodyclose // the caller closes conn; Body.Close would drain an endless stream
		switch {
		case err != nil:
			return nil, nil, errLost
		case resp.StatusCode < http.StatusOK:
			continue
		case resp.StatusCode != http.StatusOK:
			return nil, nil, readFailure(resp)
		}
		head.N = math.MaxInt64
		if own, ok := conn.(*clientConn); ok {
			own.reused = false // it has answered, so it was not stale
			return resp.Header, &answerBody{resp, in, own}, nil
		}
		return resp.Header, resp.Body, nil
	}
}

// An answerBody tells its connection when another request may follow.
type answerBody struct {
	resp *http.Response
	in   *bufio.Reader
	conn *clientConn
}

func (b *answerBody) Read(p []byte) (int, error) {
	n, err := b.resp.Body.Read(p)
	b.conn.clean = errors.Is(err, io.EOF) && !b.resp.Close && b.in.Buffered() == 0
	return n, err
}

func readJSON[T any](conn net.Conn) (answer T, err error) {
	_, body, err := readResponse(conn)
	if err != nil {
		return answer, err
	}
	text, err := io.ReadAll(io.LimitReader(body, maxAnswer))
	if err != nil {
		return answer, errLost
	}
	if err := json.Unmarshal(text, &answer); err != nil {
		return answer, fmt.Errorf("%w: %w", errNoNode, err)
	}
	return answer, nil
}

var (
	errNoNode  = errors.New("the answer is not a bcrb node's; check the URL")
	errNotHTTP = errors.New("the answer is not HTTP; the URL needs the port of the node's --api, and not the one that members dial")
)

// readFailure takes for the node's word only a code of its own, under that code's status.
func readFailure(resp *http.Response) error {
	text, err := io.ReadAll(io.LimitReader(resp.Body, maxErrorBody))
	if said := new(api.Failure); json.Unmarshal(text, said) == nil && said.Status() == resp.StatusCode {
		return said
	}
	if err != nil {
		return errLost
	}
	foreign := &foreignError{status: resp.StatusCode, detail: resp.Header.Get("Location")}
	if !strings.Contains(resp.Header.Get("Content-Type"), "html") {
		foreign.detail = cmp.Or(foreign.detail, strings.TrimSpace(string(text)))
	}
	return foreign
}

// A foreignError is an answer from a proxy, or from a server that is no node.
type foreignError struct {
	status int
	detail string
}

func (e *foreignError) Error() string {
	text := strings.TrimSpace(fmt.Sprintf("the server answered %d %s", e.status, http.StatusText(e.status)))
	if e.detail != "" {
		text += fmt.Sprintf(" (%.200q)", e.detail)
	}
	if e.status == http.StatusBadRequest && strings.Contains(e.detail, "HTTPS") {
		return text + "; use https://"
	}
	return text + "; check the URL, and any proxy before the node"
}

func (e *foreignError) Unwrap() error {
	return map[int]error{
		http.StatusUnauthorized:          ErrUnauthorized,
		http.StatusForbidden:             ErrForbidden,
		http.StatusRequestEntityTooLarge: node.ErrTooLarge,
		http.StatusTooManyRequests:       ErrBusy,
		http.StatusBadGateway:            errLost,
		http.StatusServiceUnavailable:    errLost,
		http.StatusGatewayTimeout:        errLost,
	}[e.status]
}

// provesNoEffect reports whether err is an answer which shows that a request had no effect.
// A proxy may give a 5xx, or a timeout, after it has passed the request on.
func provesNoEffect(err error) bool {
	if e, ok := errors.AsType[*foreignError](err); ok {
		const lastStandard = http.StatusUnavailableForLegalReasons // proxies number their own troubles from there
		return e.status >= http.StatusMultipleChoices && e.status <= lastStandard && e.status != http.StatusRequestTimeout
	}
	_, said := errors.AsType[*api.Failure](err)
	return said && !errors.Is(err, node.ErrUnknownOutcome)
}
