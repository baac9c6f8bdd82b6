package describe

import (
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

func TestChangeGoesByPeerID(t *testing.T) {
	before := node.Epoch{Members: []node.EpochMember{{Name: "ann", ID: "1"}, {Name: "bob", ID: "2"}}}
	after := node.Epoch{Members: slices.Concat(before.Members[:1], []node.EpochMember{{Name: "bob", ID: "3"}})}
	if got := Change(before, after); got != "bob joined; bob left" {
		t.Errorf("got %q", got)
	}
	before.Order, after = keys.CausalOrder, node.Epoch{Members: before.Members, Order: keys.TotalOrder}
	if got := Change(before, after); got != "the order became total" {
		t.Errorf("got %q", got)
	}
}
