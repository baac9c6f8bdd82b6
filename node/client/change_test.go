package client

import (
	"errors"
	"reflect"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestOnlyTheSocketChangesMembers(t *testing.T) {
	t.Parallel()
	ctx, g := testContext(t), nodetest.New(t, 2)
	_, remote := serveRemotely(t, g.Node(0), false)
	_, leaver := serve(t, g.Node(1))
	stayer := New(g.Home(0))
	say(t, stayer, "=before")

	next, loser := must(stayer.Successor(ctx, nil, "node2")), must(stayer.Successor(ctx, nil))
	if err := remote.Approve(ctx, next); !errors.Is(err, ErrForbidden) {
		t.Errorf("over the network: %v", err)
	}
	if stayer.Approve(ctx, nil) == nil || stayer.AwaitChange(ctx, nil) == nil {
		t.Error("no successor was no error")
	}
	must(0, errors.Join(stayer.Withdraw(ctx), stayer.Approve(ctx, next)))
	must(0, leaver.Approve(ctx, must(leaver.Proposal(ctx, next.Fingerprint()))))
	must(0, errors.Join(stayer.AwaitChange(ctx, next), leaver.AwaitChange(ctx, next)))
	if err := stayer.AwaitChange(ctx, loser); !errors.Is(err, node.ErrProposalLost) {
		t.Errorf("waiting for the loser gave %v", err)
	}
	if epochs := must(remote.Epochs(ctx)); len(epochs) != 2 || epochs[1].FirstIndex != 2 || !reflect.DeepEqual(epochs, g.Node(0).Epochs()) {
		t.Errorf("the epochs are %+v", epochs)
	}
	if origin := must(remote.Origin(ctx)); origin != g.Node(0).Origin() {
		t.Errorf("the origin is %s", origin)
	}
}
