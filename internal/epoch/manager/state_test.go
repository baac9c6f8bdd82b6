package manager

import (
	"fmt"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/keys"
)

func TestSwitchingTakesAQuorumThatIsOnline(t *testing.T) {
	var members []keys.Member
	for i := range 4 {
		id, err := keys.NewIdentity(fmt.Sprint("node", i))
		if err != nil {
			t.Fatal(err)
		}
		members = append(members, keys.Member{Name: id.Name(), ID: id.ID()})
	}
	g, err := keys.NewGroup("test", members)
	if err != nil {
		t.Fatal(err)
	}
	two, closing := []int{1, 2}, []change.Proposal{{ApprovalCert: true}}
	for name, c := range map[string]struct {
		State
		want bool
	}{
		"no change":         {State{View: change.View{Online: two}}, false},
		"closing":           {State{View: change.View{Online: two, Proposals: closing}}, true},
		"a slow member":     {State{View: change.View{Online: two, Behind: two[:1]}}, true},
		"just switched":     {State{View: change.View{Online: two}, switchedAt: time.Now().Add(time.Hour)}, true},
		"too few online":    {State{View: change.View{Online: two[:1], Proposals: closing}}, false},
		"one is rejoining":  {State{View: change.View{Online: two, Rejoiners: two[:1], Proposals: closing}}, false},
		"the node has left": {State{View: change.View{Role: change.Leaver, Online: two, Proposals: closing}}, false},
	} {
		if c.Group = g; c.Switching() != c.want {
			t.Errorf("%s: switching is %t", name, !c.want)
		}
	}
}
