package adversary

import (
	"encoding/binary"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// Package demo runs the seven named attacks, and package nodesim uses nearly all behaviours. The tests here
// cover what those two do not check.

// manySlots is enough to move every window more than once.
const manySlots = 2*protocol.Window + 3

// This is the control. If it failed, the faults that the other tests find would prove nothing.
func TestWithoutMisbehaviourItIsAGoodMember(t *testing.T) {
	for _, order := range []keys.Order{keys.CausalOrder, keys.TotalOrder} {
		t.Run(fmt.Sprint(order), func(t *testing.T) {
			s := newFixtureWithOrder(t, 4, 1, order)
			s.startCorrect(s.startAttacker(Withhold{}))
			s.Stop(2) // now every quorum needs the adversary
			s.correct = 2
			for i := range manySlots {
				s.attackerPublishes(fmt.Sprint(i))
			}
			s.finish()
			s.requireBlameless(3)
		})
	}
}

// In an ordered epoch, a share must not overtake the blank ACK that it completes, however late either is.
func TestLatenessIsNoFaultInAnOrderedGroup(t *testing.T) {
	for _, kind := range []protocol.Kind{protocol.Ready, protocol.Ack, protocol.Statements} {
		t.Run(kind.String(), func(t *testing.T) {
			s := newFixtureWithOrder(t, 4, 1, keys.TotalOrder)
			s.startCorrect(s.startAttacker(Late{victimName, kind, 5 * time.Millisecond}))
			for i := range manySlots {
				s.attackerPublishes(fmt.Sprint(i))
			}
			s.finish()
			s.requireBlameless(3)
			if s.attackers[0].Score().Tried == 0 {
				t.Error("nothing was delayed")
			}
		})
	}
}

func TestMalformedBytesAreBlamedOnTheirSender(t *testing.T) {
	header := func(frames int) []byte { return wire.ChunkHeader{Frames: frames}.Append(nil) }
	vote := func(sender int, number uint64, digest byte) []entry {
		return []entry{{Frame: protocol.Frame{Kind: protocol.Echo, Slot: protocol.Slot{Sender: sender, Number: number}, Digest: protocol.Digest{digest}}}}
	}
	chunk := func(entries []entry) RawLog { return new(logWriter).encode(entries) }
	hugeInit := binary.BigEndian.AppendUint32(append(header(1), byte(protocol.Init), 0, 0, 0, 0, 0, 0, 0, 1), math.MaxUint32)
	for name, b := range map[string]Behaviour{
		"long chunk":      RawLog(header(wire.MaxChunkFrames + 1)),
		"unknown kind":    RawLog(append(header(1), 9)),
		"4 GiB INIT":      RawLog(hugeInit),
		"wrong mark":      RawLog(wire.AppendFrame(header(1), vote(0, 1, 1)[0].Frame, 0)),
		"no such member":  chunk(vote(4, 1, 1)),
		"slot zero":       chunk(vote(0, 0, 1)),
		"no digest":       chunk(vote(0, 1, 0)),
		"report too far":  FalseReports{},
		"too many asked":  RawRepair{0xff, 0xff},
		"query for other": RawRepair(wire.AppendQueries(nil, []wire.Query{{Slot: protocol.Slot{Sender: 200, Number: 1}}})),
	} {
		t.Run(name, func(t *testing.T) {
			s := startGroup(t, 4, b)
			s.everywhere("all blame it", func(at int) bool { return s.View(at, 3).LastFault == string(protocol.MalformedFrame) })
			s.finish()
		})
	}
}
