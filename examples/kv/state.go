package main

import (
	"cmp"
	"encoding/json"

	"github.com/bcrb-net/bcrb/node"
)

// maxKey leaves room to overwrite any key that a faulty member can write.
const maxKey = 1024

// A write is the payload of one message. A faulty member can put anything in it, so
// nothing in it may outrank later writes: a counter or a clock alone would, once set
// to its maximum. Instead a write names the very ones that it replaces.
type write struct {
	Key      string            `json:"key"`
	Value    *string           `json:"value"`    // nil deletes
	Replaces map[string]uint64 `json:"replaces"` // for each writer, the seq of a write
	Version  uint64            `json:"version"`  // ranks only writes that nobody has replaced
}

// An entry is a delivered write.
type entry struct {
	write
	Seq uint64 `json:"seq"`
}

// A register holds each member's last write to one key, deletions included. Every
// replica gets a member's writes in the same order, so all come to hold the same.
type register map[string]entry

// winner depends on nothing but the register. That is why the maps converge whatever
// the order of arrival. A message's Index is local to one node, and must never take part.
func (r register) winner() entry {
	var best string
	for writer := range r {
		order := cmp.Or(
			cmp.Compare(r.standing(writer), r.standing(best)),
			cmp.Compare(r[writer].Version, r[best].Version),
			cmp.Compare(writer, best),
		)
		if best == "" || order > 0 {
			best = writer
		}
	}
	return r[best]
}

// standing is 0 for a writer whose write another has replaced, and else 1.
func (r register) standing(writer string) int {
	for _, other := range r {
		if other.Replaces[writer] == r[writer].Seq {
			return 0
		}
	}
	return 1
}

// overwrite returns a write that replaces all in the register.
func (r register) overwrite(key string, value *string) write {
	w := write{Key: key, Value: value, Replaces: make(map[string]uint64), Version: 1}
	for writer, e := range r {
		w.Replaces[writer] = e.Seq
		w.Version = max(w.Version, e.Version, e.Version+1) // the last may wrap around
	}
	return w
}

// A state is the result of the messages up to Index. They are saved together,
// so after a crash no message is skipped or applied twice.
type state struct {
	Group     string              `json:"group"`  // its lasting ID
	Origin    string              `json:"origin"` // of Index
	Index     uint64              `json:"applied"`
	Registers map[string]register `json:"registers"`
}

func (s *state) apply(m node.Message) {
	s.Index = m.Index
	var w write
	if json.Unmarshal(m.Data, &w) != nil || w.Version == 0 || len(w.Key) > maxKey {
		return // not a write: every member gets the same bytes, and skips them too
	}
	if s.Registers[w.Key] == nil {
		s.Registers[w.Key] = make(register)
	}
	s.Registers[w.Key][m.Name] = entry{w, m.Seq}
}
