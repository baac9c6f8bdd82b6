package main

import (
	"encoding/json"
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/bcrb-net/bcrb/node"
)

// A world holds some members' messages, by sender. All of them are writes to one key.
type world map[string][]node.Message

func (w world) publish(t *rapid.T, name string, payload write) {
	data, err := json.Marshal(payload)
	if err != nil {
		t.Fatal(err)
	}
	w[name] = append(w[name], node.Message{Name: name, Seq: uint64(len(w[name]) + 1), Data: data})
}

var names = []string{"ann", "bob", "mallory", "zed"}

// replica applies all messages in a random order that keeps each sender's own order.
func (w world) replica(t *rapid.T) register {
	var senders []string
	for _, name := range names {
		for range w[name] {
			senders = append(senders, name)
		}
	}
	s, next := state{Registers: make(map[string]register)}, make(map[string]int)
	for _, name := range rapid.Permutation(senders).Draw(t, "order") {
		s.apply(w[name][next[name]])
		next[name]++
	}
	return s.Registers["k"]
}

func TestFaultyWritesNeitherSplitNorFreeze(t *testing.T) {
	name := rapid.SampledFrom(names)
	number := rapid.SampledFrom([]uint64{0, 1, 2, 3, 4, math.MaxUint64 - 1, math.MaxUint64})
	rapid.Check(t, func(t *rapid.T) {
		w := world{}
		for range rapid.IntRange(1, 8).Draw(t, "writes") {
			value := rapid.StringN(4, 4, -1).Draw(t, "value")
			w.publish(t, name.Draw(t, "writer"), write{"k", &value, rapid.MapOf(name, number).Draw(t, "replaces"), number.Draw(t, "version")})
		}
		a, b := w.replica(t).winner(), w.replica(t).winner()
		if a.Seq != b.Seq || a.Value != nil && *a.Value != *b.Value {
			t.Fatalf("one replica has %+v and another %+v", a, b)
		}

		// A faulty write may claim to replace a write that is not made yet. That does no more harm than
		// overwriting it afterwards, and each member's entry can do it only once. So ann must succeed within
		// one try for each member.
		value := "correct"
		for range names {
			w.publish(t, "ann", w.replica(t).overwrite("k", &value))
			if got := w.replica(t).winner().Value; got != nil && *got == value {
				return
			}
		}
		t.Fatal("ann cannot write the key")
	})
}
