package client

import (
	"context"
	"errors"
	"io"
	"iter"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

var errNoProofs = errors.New("the running node is of a release without proofs; restart it with this bcrb-node")

// String returns the node's URL, or else its home.
func (c *Client) String() string {
	if c.remote != nil {
		return c.remote.url
	}
	return c.dir
}

// Prove is [node.Node.Prove]. The proof is only the node's word until [proof.Proof.Verify] has succeeded.
func (c *Client) Prove(ctx context.Context, sender peer.ID, seq uint64) (*proof.Proof, error) {
	values := url.Values{"sender": {sender.String()}, "seq": {strconv.FormatUint(seq, 10)}}
	if deadline, ok := ctx.Deadline(); ok {
		// Have the node give up a little sooner, so that it can still say what it was waiting for.
		left := time.Until(deadline)
		values.Set("timeout", max(left-min(left/10, time.Second), time.Millisecond).Round(time.Millisecond).String())
	}
	p, err := getJSON[proof.Proof](ctx, c, api.PathProof+"?"+values.Encode())
	switch {
	case errors.Is(err, api.ErrNotFound) && strings.Contains(err.Error(), "is not a path here"):
		return nil, errNoProofs
	case err != nil:
		return nil, err
	case p.Message.Sender != sender || p.Message.Seq != seq: // Verify would not notice that
		return nil, errors.New("the node answered with the proof of another message")
	}
	return &p, nil
}

// Pages is like [node.Node.Pages]. It checks nothing, and ends if the connection breaks. Most programs want a
// [VerifyingReader] instead.
func (c *Client) Pages(ctx context.Context, q node.PageQuery) iter.Seq2[proof.Page, error] {
	q.After, q.Topics = maps.Clone(q.After), slices.Clone(q.Topics)
	values := url.Values{"pages": {"true"}, "filtered": {strconv.FormatBool(q.Filtered)}}
	if q.Trust != (proof.Trust{}) {
		values.Set("trust", q.Trust.String())
	}
	target := (&reader{query: q.Query, position: msgstream.NewTracker(q.After)}).target("binary2") + "&" + values.Encode()
	return func(yield func(proof.Page, error) bool) {
		err := q.Validate()
		if err == nil {
			err = c.ask(ctx, request{method: http.MethodGet, target: target}, func(conn *clientConn) error { return readPages(conn, q.Query, yield) })
		}
		if isFromOldNode(err) {
			err = errNoProofs
		}
		if err != nil {
			yield(proof.Page{}, preferContextErr(ctx, err))
		}
	}
}

func readPages(conn *clientConn, q node.Query, yield func(proof.Page, error) bool) error {
	conn.expectWithin(deadAfter)
	header, body, err := readResponse(conn)
	if err != nil {
		return err
	}
	if header.Get(api.HeaderGroup) == "" {
		return errNoNode
	}
	if err := q.ValidateAt(header.Get(api.HeaderGroup), header.Get(api.HeaderOrigin)); err != nil {
		return err
	}
	for decoder := msgstream.NewPageDecoder(watchedBody{conn, body}); ; {
		switch page, err := decoder.Read(); {
		case errors.Is(err, msgstream.ErrCut):
			return errLost
		case errors.Is(err, io.EOF):
			return nil
		case err != nil || !yield(page, nil):
			return err
		}
	}
}

// A watchedBody is the body of a stream that must not fall silent. A whole page may take any time to arrive.
type watchedBody struct {
	conn *clientConn
	body io.Reader
}

func (b watchedBody) Read(p []byte) (int, error) {
	b.conn.expectWithin(deadAfter)
	return b.body.Read(p)
}
