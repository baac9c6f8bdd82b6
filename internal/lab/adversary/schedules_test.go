package adversary

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

// Each test here forces the one schedule in which a safeguard is needed, with node3 as
// the victim.

const victim = 2

var victimName = []string{"node3"}

func playGated(t *testing.T, b Behaviour, opts ...node.Option) (*scene, *gate.Host) {
	s := newScene(t, 4, 1)
	return s, s.startGated(append(opts, s.startVillain(b))...)
}

// startGated is startCorrect with gates before the victim.
func (s *scene) startGated(opts ...node.Option) *gate.Host {
	s.Gate(victim)
	for i := range s.correct {
		if i != victim {
			s.Start(i, opts...)
		}
	}
	s.Start(victim, append(opts, node.WithRetain(0))...)
	s.AwaitLinks()
	return s.Gates[victim]
}

// One villain makes the victim need repair. Until the other has lied, no other answer
// gets through.
func TestRepairOutlastsALiar(t *testing.T) {
	const liar = 6
	for name, c := range map[string]struct {
		liar  Behaviour
		fault protocol.Fault
	}{
		"false": {FalseRepair{}, protocol.InvalidCiphertext},
		"slow":  {SlowRepair{}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			testhost.Simulate(t, func(t *testing.T) {
				s := newScene(t, 7, 2)
				gates := s.startGated(s.startVillain(Withhold{victimName, []protocol.Kind{protocol.Init}}), s.startVillain(c.liar))
				n := s.Node(victim)
				s.villainPublishes("shows how fast peers answer, which shortens the wait for each")
				s.settle()

				for _, m := range n.Status().Members {
					if m.Name != s.Local.Name(liar) {
						gates.Shut(gate.Repair, m.ID)
					}
				}
				s.villainPublishes("secret")
				s.until("the liar has lied", func() bool { return s.villains[1].Score().Tried > 0 })
				s.until("the liar is judged", func() bool { return s.View(victim, liar).LastFault == string(c.fault) })
				if n.Delivered() == s.sent {
					t.Error("the victim needed no answer")
				}
				gates.Open()
				s.finish()
			})
		})
	}
}

// The victim's own READY and node2's are one too few. Node1's is in a log that does
// not move, so only repair can bring it.
func TestRepairBringsAReadyThatNoLogDoes(t *testing.T) {
	s, gates := playGated(t, Withhold{victimName, []protocol.Kind{protocol.Ready}})
	gates.Shut(gate.Log, s.Node(0).ID())
	s.villainPublishes("hello")
	s.until("the victim delivers", func() bool { return s.Node(victim).Delivered() == 1 })
	gates.Open()
	s.finish()
}

// The victim has read all logs to the end, but has no ciphertext. Only its missing
// ACKs tell the others that it still needs theirs.
func TestPruningWaitsForAMemberThatLacksCiphertexts(t *testing.T) {
	s, gates := playGated(t, Withhold{victimName, []protocol.Kind{protocol.Init}}, node.WithRetain(node.MinRetain))
	villain, holders := s.villains[0], s.Local.Running()[:victim]
	gates.Shut(gate.Repair, holders[0].ID(), holders[1].ID())
	publish := func(text string) {
		s.villainPublishes(text)
		for _, n := range holders {
			s.until("the others deliver", func() bool { return n.Delivered() == s.sent })
		}
	}
	for range 4 {
		publish(string(make([]byte, node.MinRetain/2)))
	}
	// A node trims its log and prunes its history in one step. So once a position from
	// after those deliveries is gone, it has had the chance to prune.
	for _, n := range holders {
		number, _ := villain.group.Number(n.ID())
		s.until("the villain has read the ACKs", func() bool { return villain.acked(number) == 4 })
	}
	cursors := []wire.Cursor{}
	for _, n := range holders {
		number, _ := villain.group.Number(n.ID())
		cursors = append(cursors, villain.cursor(number))
	}
	publish("the logs grow")
	for i, n := range holders {
		number, _ := villain.group.Number(n.ID())
		s.until("the log is trimmed", func() bool { return villain.isPruned(number, cursors[i]) })
		if oldest := n.Status().Oldest; oldest != 1 {
			t.Fatalf("%s pruned up to message %d, which the victim lacks", s.Local.Name(i), oldest)
		}
	}
	gates.Open()
	s.settle()
	s.until("they prune at last", func() bool {
		return !slices.ContainsFunc(holders, func(n *node.Node) bool { return n.Status().Oldest == 1 })
	})
}

func (m *Member) acked(voter int) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.machine.Acked(voter, m.self)
}

// isPruned asks with a wrong hash, which is refused either way, and so leaves the
// member's own stream on that log alone.
func (m *Member) isPruned(peer int, at wire.Cursor) bool {
	_, err := m.openLog(peer, wire.Cursor{Position: at.Position, Hash: wire.Hash{1}})
	return err != nil && strings.Contains(err.Error(), wire.Pruned.String())
}

// The lie may come before the victim commits the other batch, or after.
func TestEquivocationIsCounted(t *testing.T) {
	for _, late := range []bool{false, true} {
		t.Run(fmt.Sprint("after commit: ", late), func(t *testing.T) {
			s, gates := playGated(t, Equivocate{victimName, []byte("lie")})
			villain := s.villains[0]
			if late {
				gates.Shut(gate.Log, villain.host.ID())
			} else {
				gates.Shut(gate.Repair, s.Node(0).ID(), s.Node(1).ID())
			}
			s.villainPublishes("truth")
			s.until("the victim has one version", func() bool { return villain.Score().Landed > 0 || s.Node(victim).Delivered() == 1 })
			gates.Open()
			s.until("it has counted the other", func() bool { return s.View(victim, 3).LastFault == string(protocol.Equivocation) })
			s.finish()
		})
	}
}

// tellVictimALie has the victim ECHO an equivocator's false batch before it can learn of
// the true one.
func (s *scene) tellVictimALie(gates *gate.Host) {
	s.Helper()
	gates.Shut(gate.Repair, s.Node(0).ID(), s.Node(1).ID())
	s.villainPublishes("truth")
	s.until("the victim has echoed the lie", func() bool { return s.villains[0].Score().Landed > 0 })
	gates.Open()
}

// withoutShares also keeps back every ACK, so that each correct member's share is needed.
type withoutShares struct{ Behaviour }

func (b withoutShares) install(m *Member) {
	b.Behaviour.install(m)
	show := m.hooks.show
	m.hooks.show = func(to int, e entry) []entry {
		if e.Kind == protocol.Ack {
			return nil
		}
		return show(to, e)
	}
}

// The victim works out its share as it ECHOs, and then another batch commits.
func TestShareIsForTheBatchThatCommitted(t *testing.T) {
	s, gates := playGated(t, withoutShares{Equivocate{victimName, []byte("lie")}})
	s.tellVictimALie(gates)
	s.finish()
}
