package main

import (
	"strings"
	"testing"
)

func TestRules(t *testing.T) {
	seal := func(bidder string, amount uint64) string {
		return "seal vase " + hashOfBid(bidder, "vase", amount, "salt")
	}
	s := newState()
	for _, step := range []struct{ member, message, refusal string }{
		{"ann", "pay treasury bob 100", ""},
		{"bob", "pay treasury cy 200", ""},
		{"ann", "pay cy cy 200", ""},
		{"cy", "pay bob cy 101", "bob has only 100"},
		{"cy", "pay nobody cy 1", "nobody has only 0"},
		{"cy", "pay bob cy -1", "AMOUNT must be"},
		{"cy", "pay bob cy 0", "AMOUNT must be"},
		{"cy", "pay bob cy 18446744073709551615", "AMOUNT must be"},
		{"cy", "pay bob \x1b[2J 1", "TO must be"},
		{"cy", "pay bob cy 1\n", "AMOUNT must be"},
		{"cy", "pay bob  1", "TO must be"},
		{"cy", "pay bob cy 1 2", "use pay FROM TO AMOUNT"},
		{"cy", "offer", "use offer LOT"},
		{"cy", "offer " + strings.Repeat("x", 65), "LOT must be"},
		{"cy", "", "the commands are"},

		{"bob", seal("bob", 60), "nobody has offered vase"},
		{"ann", "offer vase", ""},
		{"cy", "offer vase", "ann has offered vase already"},
		{"bob", seal("bob", 60), ""},
		{"bob", seal("bob", 90), "bob has bid already"},
		{"cy", seal("cy", 70), ""},
		{"copier", seal("cy", 70), ""},
		{"equal", seal("equal", 70), ""},
		{"poor", seal("poor", 500), ""},
		{"bob", "reveal vase 60 salt", "taking sealed bids"},
		{"ann", "award vase", "taking sealed bids"},
		{"bob", "close vase", "only the seller"},
		{"ann", "close vase", ""},
		{"late", seal("late", 80), "is closed"},
		{"late", "reveal vase 80 salt", "no such bid"},
		{"bob", "reveal vase 90 salt", "no such bid"},
		{"bob", "reveal vase 60 salt", ""},
		{"bob", "pay bob cy 41", "bob has only 40"},
		{"copier", "reveal vase 70 salt", "no such bid"},
		{"cy", "reveal vase 70 salt", ""},
		{"equal", "reveal vase 70 salt", "cy leads with 70"},
		{"poor", "reveal vase 500 salt", "poor has only 0"},
		{"cy", "award vase", "only the seller"},
		{"ann", "award vase", ""},
		{"ann", "award vase", "is awarded"},
		{"poor", "reveal vase 500 salt", "is awarded"},

		{"dee", "offer junk", ""},
		{"dee", "close junk", ""},
		{"dee", "award junk", ""},
	} {
		before := s.String()
		switch err := s.apply(step.member, step.message); {
		case (err == nil) != (step.refusal == "") || err != nil && !strings.Contains(err.Error(), step.refusal):
			t.Fatalf("%s: %q gave %v, want %q", step.member, step.message, err, step.refusal)
		case err != nil && s.String() != before:
			t.Fatalf("%s: %q was refused, but changed the state to\n%s", step.member, step.message, &s)
		}
	}
	const want = `account ann: 70
account bob: 100
account cy: 130
account treasury: 700
lot junk of dee: awarded; bids: 0
lot vase of ann: awarded; bids: 5; highest: 70 by cy`
	if s.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &s, want)
	}
}
