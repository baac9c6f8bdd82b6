package demo

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

type attackCase struct {
	name string
	size int
	want string // a text in the report of what the correct members saw
	all  bool   // the text must appear for every correct member
}

// inEitherOrder lists the attacks that look the same in a causal group and in an ordered one.
var inEitherOrder = []attackCase{
	{"equivocate", 4, "(last: two batches in one slot)", false},
	{"withhold", 4, "delivered node4#1 node2#1; no provable fault", true},
	{"bad-share", 4, "(last: bad share)", false},
	{"copy-ciphertext", 4, "(last: invalid ciphertext)", true},
	{"garbage", 4, "delivered node4#1 node2#1; faults by node4: 2 (last: garbage batch)", true},
	{"flood", 4, "; faults by node4: ", true},
}

func TestAttacks(t *testing.T) {
	runAttacks(t, keys.CausalOrder, append([]attackCase{
		{"front-run", 4, "delivered node1#1 node4#1 node2#1;", true},
		{"front-run", 5, "delivered node1#1 node5#1 node2#1;", true},
		{"front-run", 7, "delivered node1#1 node7#1 node2#1;", true},
		{"equivocate", 7, "(last: two batches in one slot)", false},
	}, inEitherOrder...))
}

func TestOrderedAttacks(t *testing.T) {
	runAttacks(t, keys.TotalOrder, append([]attackCase{
		{"front-run", 4, "delivered node1#1 node4#1 node4#2 node2#1;", true},
		{"front-run", 5, "delivered node1#1 node5#1 node5#2 node2#1;", true},
		{"front-run", 6, "delivered node1#1 node6#1 node6#2 node2#1;", true},
		{"front-run", 7, "delivered node1#1 node7#1 node7#2 node2#1;", true},
	}, inEitherOrder...))
}

func runAttacks(t *testing.T, order keys.Order, cases []attackCase) {
	for _, c := range cases {
		t.Run(fmt.Sprint(c.name, "/", c.size), func(t *testing.T) {
			t.Parallel()
			var out strings.Builder
			if err := RunAttack(t.Context(), testgroup.DealWithOrder(t, c.size, order).Local, c.name, &out); err != nil {
				t.Fatalf("%v\n%s", err, &out)
			}
			if got := strings.Count(out.String(), c.want); got == 0 || c.all && got != c.size-1 {
				t.Errorf("%q appears %d times", c.want, got)
			}
			t.Log("\n", &out)
		})
	}
}

// This is the control for the front-run in an ordered group. The same attack must succeed in a causal group.
func TestPreparedAnswerComesFirstInACausalGroup(t *testing.T) {
	ctx := testgroup.Context(t)
	s := newAttackRun(newGroup(t, 4), io.Discard)
	defer s.close(ctx)
	if err := s.frontRunPrepared(ctx); err != nil {
		t.Fatal(err)
	}
	expect(t, "verdict", s.check(ctx), "the front-run check failed: node3 did not deliver the bid and then the answer")
}

func TestAttackIsRefused(t *testing.T) {
	expect(t, "unknown", RunAttack(t.Context(), newGroup(t, 4), "bribe", io.Discard), "choose from front-run")
	expect(t, "too small", RunAttack(t.Context(), newGroup(t, 3), "flood", io.Discard), "at least 4 members")
}

// If the attacker does nothing wrong, the demo must fail, and not claim to have survived an attack.
func TestIdleAttackFails(t *testing.T) {
	s := newAttackRun(newGroup(t, 4), io.Discard)
	defer s.close(t.Context())
	if err := s.begin(t.Context(), "", adversary.Withhold{}, s.correct); err != nil {
		t.Fatal(err)
	}
	if err := s.attackerPublishes(t.Context(), "hello"); err != nil {
		t.Fatal(err)
	}
	expect(t, "verdict", s.check(t.Context()), notUnderWay)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	expect(t, "faults", s.awaitCaught(ctx, 1), notUnderWay)
}

func TestAttackChecksCanFail(t *testing.T) {
	histories := [][]node.Message{{{Name: "node4", Seq: 1, Data: []byte("no")}, {Name: "node1", Seq: 1}}}
	s := newAttackRun(newGroup(t, 4), io.Discard)
	s.said = []string{"yes"}
	expect(t, "order", s.checkBidFirst(histories), "node1 did not deliver")
	expect(t, "containment", s.checkSaid(histories), `delivered ["no"] from node4`)
}

func expect(t *testing.T, check string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%s: got %v, want %q", check, err, want)
	}
}
