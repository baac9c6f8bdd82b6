package guide

import (
	"context"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/node/server"
	"github.com/bcrb-net/bcrb/proof"
)

func keepCopy(ctx context.Context, dir, fingerprint string, source *client.Client) (*node.Replica, error) {
	trust, err := proof.ParseTrust(fingerprint)
	if err != nil {
		return nil, err
	}
	return node.OpenReplica(ctx, dir, trust, []node.Source{source}, node.WithRetain(10<<30))
}

func TestKeepCopy(t *testing.T) {
	ctx, member := t.Context(), nodetest.New(t, 1).Node(0)
	atMember, err := server.Serve(member)
	if err != nil {
		t.Fatal(err)
	}
	defer atMember.Close()
	replica, err := keepCopy(ctx, t.TempDir(), member.Status().Fingerprint, client.New(member.Home()))
	if err != nil {
		t.Fatal(err)
	}
	defer replica.Close()
	atReplica, err := server.ServeReplica(replica)
	if err != nil {
		t.Fatal(err)
	}
	defer atReplica.Close()

	_, err = member.Publish(ctx, []byte("hello"))
	if err != nil {
		t.Fatal(err)
	}
	for m, err := range client.New(replica.Home()).Messages(ctx, 1) {
		if string(m.Data) != "hello" {
			t.Errorf("the replica served %q, and %v", m.Data, err)
		}
		break
	}
}
