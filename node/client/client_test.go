package client_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"reflect"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/node/server"
)

// member is what a program can write against, to work with a node or a client.
type member interface {
	Publish(context.Context, []byte) (uint64, error)
	PublishBatch(context.Context, [][]byte) (uint64, error)
	PublishWith(context.Context, node.Envelope, ...[]byte) (uint64, error)
	Flush(context.Context) error
	AwaitDelivery(context.Context, uint64) error
	Messages(context.Context, uint64) iter.Seq2[node.Message, error]
	Read(context.Context, node.Query) iter.Seq2[node.Message, error]
}

func start(t *testing.T) (ctx context.Context, n *node.Node, local, remote *client.Client) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	n = nodetest.New(t, 1).Node(0)
	s := must(server.Serve(n, server.WithNetwork(server.Network{Addr: "127.0.0.1:0"})))
	t.Cleanup(func() { s.Close() })
	remote = must(client.NewRemote(s.URL(), must(home.AddToken(ctx, n.Home(), "all", home.Read, home.Publish))))
	t.Cleanup(func() { remote.Close() })
	return ctx, n, client.New(n.Home()), remote
}

// A reading is all that a caller sees of a query, but for the checkpoints on the way.
type reading struct {
	messages    []node.Message
	first, last string
	failed      bool
}

func read(ctx context.Context, m member, q node.Query) (r reading) {
	q.Checkpoint = func(p node.Place) error {
		if r.last = fmt.Sprint(p.Next, " ", p.Cursor); r.first == "" && len(r.messages) == 0 {
			r.first = r.last
		}
		return nil
	}
	for message, err := range m.Read(ctx, q) {
		r.messages, r.failed = append(r.messages, message), err != nil
	}
	return r
}

func TestClientsAgreeWithTheNode(t *testing.T) {
	ctx, n, local, remote := start(t)
	for name, m := range map[string]member{"node": n, "socket": local, "network": remote} {
		live := m.Messages(ctx, node.Live)
		first := must(m.Publish(ctx, []byte(name)))
		must(m.PublishBatch(ctx, [][]byte{{}, {0xff}}))
		e := node.Envelope{Topic: "by/" + name, Key: name}
		last := must(m.PublishWith(ctx, e, []byte("once")))
		if again := must(n.PublishWith(ctx, e, []byte("once"))); again != last || last != first+3 {
			t.Errorf("%s: the seqs are %d, %d and %d", name, first, last, again)
		}
		if _, err := m.PublishWith(ctx, e, []byte("twice")); !errors.Is(err, node.ErrKeyReused) {
			t.Errorf("%s: a reused key gave %v", name, err)
		}
		if _, err := m.PublishBatch(ctx, [][]byte{make([]byte, node.MaxBatchSize), {1}}); !errors.Is(err, node.ErrTooLarge) {
			t.Errorf("%s: too large a batch gave %v", name, err)
		}
		must(0, m.AwaitDelivery(ctx, last))
		must(m.Publish(ctx, nil))
		for message, err := range live {
			if err != nil || message.Seq != first {
				t.Errorf("%s: the first message after the call is %+v, %v", name, message, err)
			}
			break
		}
		must(0, m.AwaitDelivery(ctx, last+1))
	}
	stop := errors.New("enough")
	for _, c := range []*client.Client{local, remote} {
		for _, q := range []node.Query{
			{}, {From: 3}, {From: node.Live}, {Last: 2}, {Last: 2, Topics: []string{"by/*"}}, {Topics: []string{"", "by/node"}},
			{After: node.Cursor{n.ID(): 2}}, {After: node.Cursor{n.ID(): 99}}, {From: 1, Last: 1}, {Topics: []string{"?"}},
		} {
			if got, want := read(ctx, c, q), read(ctx, n, q); !reflect.DeepEqual(got, want) {
				t.Errorf("%+v gave\n%+v, want\n%+v", q, got, want)
			}
		}
		next, done := iter.Pull2(c.Read(ctx, node.Query{Follow: true, Checkpoint: func(node.Place) error { return stop }}))
		if _, err, _ := next(); !errors.Is(err, stop) {
			t.Errorf("a checkpoint's error came back as %v", err)
		}
		done()
		if must(c.Status(ctx)).ID != n.ID() || must(c.Delivered(ctx)) != 15 || !reflect.DeepEqual(must(c.Epochs(ctx)), n.Epochs()) {
			t.Error("the status or the epochs differ")
		}
	}
}

func TestACheckpointsCursorIsTheCallers(t *testing.T) {
	ctx, n, local, _ := start(t)
	must(0, n.AwaitDelivery(ctx, must(n.PublishBatch(ctx, make([][]byte, 6)))+5))
	for _, m := range []member{n, local} {
		var given []node.Place
		for _, err := range m.Read(ctx, node.Query{Checkpoint: func(p node.Place) error { given = append(given, p); return nil }}) {
			must(0, err)
		}
		if first, last := given[0].Cursor, given[len(given)-1].Cursor; first[n.ID()] != 0 || last[n.ID()] != 6 {
			t.Errorf("%T: the first cursor has become %v, and the last %v", m, first, last)
		}
	}
}

func TestOnlyTheSocketChangesMembers(t *testing.T) {
	ctx, n, local, remote := start(t)
	successor := must(local.Successor(ctx, nil))
	if err := remote.Approve(ctx, successor); !errors.Is(err, client.ErrForbidden) {
		t.Errorf("over the network: %v", err)
	}
	if local.Approve(ctx, nil) == nil || local.AwaitChange(ctx, nil) == nil {
		t.Error("no successor was no error")
	}
	must(0, errors.Join(local.Withdraw(ctx), local.Approve(ctx, successor), local.AwaitChange(ctx, successor)))
	if must(local.Proposal(ctx, successor.Fingerprint())).ID() != successor.ID() || n.Group().Epoch() != 1 {
		t.Error("the change was not made")
	}
	if _, err := client.New(t.TempDir()).Status(ctx); !errors.Is(err, client.ErrNotRunning) {
		t.Errorf("an empty folder gave %v", err)
	}
}

func TestPlainHTTPMustBeAskedFor(t *testing.T) {
	const url = "http://node.invalid" // never dialled
	if _, err := client.NewRemote(url, "secret"); err == nil {
		t.Error("it would send the token in clear")
	}
	must(client.NewRemote(url, "secret", client.WithPlainHTTP()))
}
