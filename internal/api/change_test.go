package api

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestBadChangesAreRefusedWithTheirCodes(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	_, c := serve(t, g.Node(0), g.Home(0))
	foreign := must(keys.NewGroup("other", g.Node(0).Group().Members())).Renewal()
	for _, bad := range []struct{ method, target, body, code, says string }{
		{http.MethodPost, "/v1/successors", "", "bad_request", "one JSON object"},
		{http.MethodPost, "/v1/successors", "null", "bad_request", "one JSON object"},
		{http.MethodPost, "/v1/successors", `{"remov":["node1"]}`, "bad_request", "remov"},
		{http.MethodPost, "/v1/successors", `{}{"remove":["node1"]}`, "bad_request", "one JSON object"},
		{http.MethodPost, "/v1/successors", `{"add":[""]}`, "bad_request", "entry 1 of add"},
		{http.MethodPost, "/v1/successors", `{"remove":["dave"]}`, "refused", "dave"},
		{http.MethodGet, "/v1/proposal", "", "refused", "fingerprint"},
		{http.MethodGet, "/v1/proposal?timeout=50ms&fingerprint=" + foreign.Fingerprint(), "", "timeout", foreign.Fingerprint()},
		{http.MethodPost, "/v1/approval", foreign.Fingerprint(), "bad_request", "successor's file"},
		{http.MethodPost, "/v1/approval", string(foreign.Marshal()), "refused", "another group"},
		{http.MethodPost, "/v1/outcome", string(foreign.Marshal()), "refused", "no successor of this group"},
		{http.MethodPost, "/v1/outcome?timeout=50ms", string(g.Node(0).Group().Renewal().Marshal()), "timeout", "within 50ms"},
		{http.MethodPost, "/v1/copying", "", "refused", "name the members"},
		{http.MethodGet, "/v1/approval", "", "method_not_allowed", "DELETE, POST"},
	} {
		_, err := askJSON[successorAnswer](ctx, c, bad.method, bad.target, []byte(bad.body))
		if f, ok := errors.AsType[*failure](err); !ok || f.Code != bad.code || !strings.Contains(f.Message, bad.says) {
			t.Errorf("%s %s %.30q gave %#v, want %s: %s", bad.method, bad.target, bad.body, err, bad.code, bad.says)
		}
	}
	if status := must(c.Status(ctx)); status.Epoch != 0 || len(status.Proposals) > 0 {
		t.Errorf("afterwards the status is %+v", status)
	}
}

func TestChangeThroughTheSocket(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 2)
	s, stayer := serve(t, g.Node(0), g.Home(0))
	_, leaver := serve(t, g.Node(1), g.Home(1))
	origin := s.stage.Load().origin
	must(stayer.Publish(ctx, nil))
	g.Await(1, 1)

	next, loser := must(stayer.Successor(ctx, nil, "node2")), must(stayer.Successor(ctx, nil))
	err := stayer.Approve(ctx, next)
	if err == nil {
		err = leaver.Approve(ctx, must(leaver.Proposal(ctx, next.Fingerprint(), time.Minute)))
	}
	if err := errors.Join(err, stayer.AwaitChange(ctx, next), leaver.AwaitChange(ctx, next)); err != nil {
		t.Fatal(err)
	}
	if err := stayer.AwaitChange(ctx, loser); !errors.Is(err, node.ErrProposalLost) {
		t.Errorf("waiting for the loser gave %v", err)
	}
	if _, err := leaver.Publish(ctx, nil); !errors.Is(err, node.ErrLeft) {
		t.Errorf("the leaver's publishing gave %v", err)
	}
	epochs := must(stayer.Epochs(ctx))
	if len(epochs) != 2 || epochs[1].FirstIndex != 2 || DescribeChange(epochs[0], epochs[1]) != "node2 left" {
		t.Fatalf("the epochs are %+v", epochs)
	}
	s.SetNode(g.Node(0)) // as after a restart
	if now := s.stage.Load().origin; now != origin {
		t.Errorf("the origin went from %s to %s", origin, now)
	}
}

func TestDescribeChangeGoesByPeerID(t *testing.T) {
	before := node.Epoch{Members: []node.EpochMember{{Name: "ann", ID: "1"}, {Name: "bob", ID: "2"}}}
	after := node.Epoch{Members: slices.Concat(before.Members[:1], []node.EpochMember{{Name: "bob", ID: "3"}})}
	if got := DescribeChange(before, after); got != "bob joined; bob left" {
		t.Errorf("got %q", got)
	}
}
