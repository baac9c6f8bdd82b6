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

// The client writes HTTP/1.1 itself, because publishing needs three things that an http.Transport lacks. The
// client must be able to close only the sending half of a connection, which cancels a request but leaves its
// answer readable. It must know whether a request was sent whole. And no request may be resent without the
// client's knowledge.

const (
	// backlogTimeout is how long to keep dialling a socket whose listen backlog is full.
	backlogTimeout = 5 * time.Second

	maxAnswer    = 64 << 20 // large, because the list of epochs only ever grows
	maxErrorBody = 64 << 10
	// A body of up to smallBody bytes is copied, so that it goes in one write with the request's header.
	smallBody = 16 << 10
)

// errLost means that the connection broke, or the node did not answer.
var errLost = errors.New("lost the connection to the node")

// A request is one HTTP request. It is sent again only if that is known to be safe.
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
	raw    rawConn // the same connection, below any TLS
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
	// EAGAIN means that the listen backlog is full. That lasts while the node closes other connections to
	// make room.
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

// Close closes the connection without TLS's closing alert, which could block. HTTP itself marks where each
// message ends.
func (c *clientConn) Close() error { return c.raw.Close() }

// release ends a request's use of the connection. A network connection is kept for reuse if the answer was
// read to its end and undisturbed is true, which means that there was no write error or cancellation.
func (c *clientConn) release(undisturbed bool) {
	if c.remote != nil && c.clean && undisturbed {
		c.remote.keep(c)
	} else {
		c.Close()
	}
}

// expectWithin sets the deadline for the next reads on a network connection. On the socket it does nothing.
func (c *clientConn) expectWithin(limit time.Duration) {
	if c.remote != nil {
		_ = c.SetReadDeadline(time.Now().Add(limit))
	}
}

// send writes the request. An error means that the node cannot have read the whole request.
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

// readResponse returns the header and the body of a successful answer. Otherwise the error is an
// *api.Failure, a *foreignError, errNotHTTP or errLost.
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
			own.reused = false // an answer came, so the connection was not dead, and ask must not retry
			return resp.Header, &answerBody{resp, in, own}, nil
		}
		return resp.Header, resp.Body, nil
	}
}

// An answerBody is the body of an answer. Once it has been read to its end, it marks the connection as fit
// for another request.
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

// readFailure returns the error in an answer whose status is not 200. The error counts as coming from the
// node, and not from a proxy, only if the answer has one of the API's error codes, together with that code's
// HTTP status.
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

// provesNoEffect reports whether err is an answer which shows that the request had no effect. A proxy's 5xx
// or timeout does not show that, because the proxy may have passed the request on first.
func provesNoEffect(err error) bool {
	if e, ok := errors.AsType[*foreignError](err); ok {
		// Above this status, proxies use codes of their own, such as nginx's 499.
		const lastStandard = http.StatusUnavailableForLegalReasons
		return e.status >= http.StatusMultipleChoices && e.status <= lastStandard && e.status != http.StatusRequestTimeout
	}
	_, said := errors.AsType[*api.Failure](err)
	return said && !errors.Is(err, node.ErrUnknownOutcome)
}
