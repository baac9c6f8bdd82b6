package main

import (
	"slices"
	"testing"
)

func TestOrderWrittenAfterReadingComesLater(t *testing.T) {
	boards, err := trade(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for i, board := range boards {
		for lot := range lots {
			for _, o := range []Order{{"alice", lot, 100}, {"bob", lot, 100}, {"mallory", lot, 101}} {
				if !slices.Contains(board, o) {
					t.Errorf("board %d lacks %v", i, o)
				}
			}
		}
	}
	if overtaken, _ := ahead(boards, "mallory", "alice"); overtaken != 0 {
		t.Errorf("mallory got ahead of alice on %d lots", overtaken)
	}
}

func TestAheadNoticesOneBoard(t *testing.T) {
	a, b := Order{Trader: "a"}, Order{Trader: "b"}
	if somewhere, everywhere := ahead([][]Order{{b, a}, {a, b}}, "a", "b"); somewhere != 1 || everywhere != 0 {
		t.Errorf("got %d and %d, want 1 and 0", somewhere, everywhere)
	}
}
