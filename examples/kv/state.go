package main

import (
	"cmp"
	"encoding/json"

	"github.com/bcrb-net/bcrb/node"
)

// maxKey limits a key's length. Otherwise a faulty member could write a key so long that a later write to that
// key, which must also list the writes that it replaces, would not fit in a message.
const maxKey = 1024

// A write is the payload of one message.
//
// Conflicts are never resolved by the highest version or timestamp alone. A faulty member would send the
// maximum, and no later write could then win. Instead, each write lists the exact writes that it replaces.
type write struct {
	Key      string            `json:"key"`
	Value    *string           `json:"value"`    // nil deletes
	Replaces map[string]uint64 `json:"replaces"` // for each writer, the seq of the write that this one replaces
	Version  uint64            `json:"version"`  // the highest wins, among the writes that no other write replaces
}

// An entry is a delivered write.
type entry struct {
	write
	Seq uint64 `json:"seq"`
}

// A register holds each member's last write to one key, including deletions. Every replica gets each member's
// writes in the same order, so all replicas end up with the same register.
type register map[string]entry

// winner returns the write that gives the key its value. The result depends only on the register's content,
// which is why the replicas converge whatever the order of arrival. It must never depend on a message's
// Index, which differs from node to node.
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

// standing returns 0 if another write replaces the writer's write, and otherwise 1.
func (r register) standing(writer string) int {
	for _, other := range r {
		if other.Replaces[writer] == r[writer].Seq {
			return 0
		}
	}
	return 1
}

// overwrite returns a write that replaces all the writes in the register.
func (r register) overwrite(key string, value *string) write {
	w := write{Key: key, Value: value, Replaces: make(map[string]uint64), Version: 1}
	for writer, e := range r {
		w.Replaces[writer] = e.Seq
		w.Version = max(w.Version, e.Version, e.Version+1) // e.Version+1 may overflow to 0
	}
	return w
}

// A state is the result of applying the messages up to Index. The result and Index are saved together, so
// after a crash no message is skipped or applied twice.
type state struct {
	Group     string              `json:"group"`  // the group's lasting ID
	Origin    string              `json:"origin"` // the index origin to which Index belongs
	Index     uint64              `json:"applied"`
	Registers map[string]register `json:"registers"`
}

func (s *state) apply(m node.Message) {
	s.Index = m.Index
	var w write
	if json.Unmarshal(m.Data, &w) != nil || w.Version == 0 || len(w.Key) > maxKey {
		return // not a valid write; every member gets the same bytes, so all skip it
	}
	if s.Registers[w.Key] == nil {
		s.Registers[w.Key] = make(register)
	}
	s.Registers[w.Key][m.Name] = entry{w, m.Seq}
}
