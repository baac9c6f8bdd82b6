package adversary

import (
	"encoding/binary"
	"fmt"
	"math"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

// The seven named attacks are also played, and checked, by package demo.

// manySlots is enough to move every window more than once.
const manySlots = 2*protocol.Window + 3

func (s *scene) awaitFault(member int, fault protocol.Fault) {
	s.Helper()
	s.everywhere(fmt.Sprintf("all have counted a %s", fault), func(at int) bool {
		return s.View(at, member).LastFault == string(fault)
	})
}

// If this failed, the faults in the other tests would prove nothing.
func TestWithoutMisbehaviourItIsAGoodMember(t *testing.T) {
	s := play(t, 4, Withhold{})
	s.Stop(2) // now nothing is delivered without it
	s.correct = 2
	for i := range manySlots {
		s.villainPublishes(fmt.Sprint(i))
	}
	s.finish()
	s.requireBlameless(3)
}

func TestFalseMarksStopNobody(t *testing.T) {
	s := play(t, 4, FalseMarks{})
	s.until("each lie has been told twice over", func() bool {
		s.publish(0, "the logs grow")
		s.settle()
		score := s.villains[0].Score()
		return score.Tried >= 2*3*FalseMarkKinds && score.Landed > 0
	})
	// A replay is refused only once the frames that it names are pruned.
	villain := s.villains[0]
	peer := (villain.self + 1) % 4
	s.until("it has a mark", func() bool { return villain.cursor(peer).Position > 0 })
	old := villain.cursor(peer).Mark
	s.publish(0, "and grow again")
	s.until("a replayed mark is for a pruned position", func() bool {
		stream, err := villain.openLog(peer, wire.Cursor{Position: old.Position, Hash: old.Hash, Mark: old})
		if err == nil {
			stream.close()
		}
		return err != nil && strings.Contains(err.Error(), wire.Pruned.String())
	})
	s.finish()
}

func TestFloodsStopNobody(t *testing.T) {
	for name, c := range map[string]struct {
		flood  Behaviour
		effect func(node.MemberStatus, Score) bool
	}{
		"far slots":  {FarSlots{}, func(m node.MemberStatus, _ Score) bool { return m.Ahead > 0 && m.Faults == 0 }},
		"repeats":    {Repeats{}, func(m node.MemberStatus, _ Score) bool { return m.Faults > wire.MaxChunkFrames }},
		"stuck ACKs": {StuckAcks{}, func(m node.MemberStatus, _ Score) bool { return m.Faults > 0 }},
		"repair":     {RepairRequests{}, func(_ node.MemberStatus, s Score) bool { return s.Landed > wire.MaxQueries }},
		"hang-ups":   {HangUps{}, func(_ node.MemberStatus, s Score) bool { return s.Tried > 3*wire.MaxChunkFrames }},
		"chatter":    {Chatter{}, func(m node.MemberStatus, s Score) bool { return m.Online && s.Tried > 0 }},
	} {
		t.Run(name, func(t *testing.T) {
			s := play(t, 4, c.flood)
			s.everywhere("the flood has arrived", func(at int) bool { return c.effect(s.View(at, 3), s.villains[0].Score()) })
			s.finish()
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
			s := play(t, 4, b)
			s.awaitFault(3, protocol.MalformedFrame)
			s.finish()
		})
	}
}

func TestANodeContainsNoAdversary(t *testing.T) {
	const module = "github.com/bcrb-net/bcrb/"
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", module+"node", module+"node/server", module+"node/client").Output()
	if err != nil {
		t.Fatal(err)
	}
	if packages := strings.Fields(string(out)); !slices.Contains(packages, module+"streams") || slices.Contains(packages, module+"internal/lab/adversary") {
		t.Errorf("a node is built from %q", packages)
	}
}
