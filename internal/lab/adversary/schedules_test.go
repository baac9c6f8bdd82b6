package adversary

import (
	"fmt"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

// Each test here forces the one schedule in which a safeguard is needed, with node3 as
// the victim.

const victim = 2

var victimName = []string{"node3"}

func startGatedGroup(t *testing.T, b Behaviour, opts ...node.Option) (*fixture, *gate.Host) {
	s := newFixture(t, 4, 1)
	return s, s.startGated(append(opts, s.startAttacker(b))...)
}

// startGated is like startCorrect, but runs the victim on a host with gates, which it returns.
func (s *fixture) startGated(opts ...node.Option) *gate.Host {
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

// One attacker makes the victim need repair. All answers are blocked until the other attacker has given its
// false one.
func TestAFalseRepairIsBlamed(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const liar = 6
		s := newFixture(t, 7, 2)
		gates := s.startGated(s.startAttacker(Withhold{victimName, []protocol.Kind{protocol.Init}}), s.startAttacker(FalseRepair{}))
		for _, m := range s.Node(victim).Status().Members {
			if m.Name != s.Local.Name(liar) {
				gates.Shut(gate.Repair, m.ID)
			}
		}
		s.attackerPublishes("secret")
		s.until("the liar is blamed", func() bool { return s.View(victim, liar).LastFault == string(protocol.InvalidCiphertext) })
		if s.Node(victim).Delivered() > 0 {
			t.Error("the victim needed no answer")
		}
		gates.Open()
		s.finish()
	})
}

// The victim's own READY and node2's are one too few. node1's READY is in a log that is blocked, so only
// repair can bring it.
func TestRepairBringsAReadyThatNoLogDoes(t *testing.T) {
	s, gates := startGatedGroup(t, Withhold{victimName, []protocol.Kind{protocol.Ready}})
	gates.Shut(gate.Log, s.Node(0).ID())
	s.attackerPublishes("hello")
	s.until("the victim delivers", func() bool { return s.Node(victim).Delivered() == 1 })
	gates.Open()
	s.finish()
}

// The victim has read all logs to the end, but has no ciphertexts. Only its missing ACKs tell the others that
// they must keep theirs.
func TestPruningWaitsForAMemberThatLacksCiphertexts(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		s, gates := startGatedGroup(t, Withhold{victimName, []protocol.Kind{protocol.Init}}, node.WithRetain(node.MinRetain))
		holders := s.Local.Running()[:victim]
		gates.Shut(gate.Repair, holders[0].ID(), holders[1].ID())
		for range 4 {
			s.attackerPublishes(string(make([]byte, node.MinRetain/2)))
		}
		time.Sleep(time.Minute) // of virtual time, in which the others have many chances to prune
		for _, n := range holders {
			if status := n.Status(); status.Delivered != s.sent || status.Oldest != 1 {
				t.Fatalf("%s keeps messages %d to %d, and not all %d, which the victim lacks", status.Name, status.Oldest, status.Delivered, s.sent)
			}
		}
		gates.Open()
		s.settle()
		for _, n := range holders {
			s.until("they prune at last", func() bool { return n.Status().Oldest > 1 })
		}
	})
}

// The false batch may arrive before the victim commits the true one, or after.
func TestEquivocationIsCounted(t *testing.T) {
	for _, late := range []bool{false, true} {
		t.Run(fmt.Sprint("after commit: ", late), func(t *testing.T) {
			s, gates := startGatedGroup(t, Equivocate{victimName, []byte("lie")})
			attacker := s.attackers[0]
			if late {
				gates.Shut(gate.Log, attacker.host.ID())
			} else {
				gates.Shut(gate.Repair, s.Node(0).ID(), s.Node(1).ID())
			}
			s.attackerPublishes("truth")
			s.until("the victim has one version", func() bool { return attacker.Score().Reactions > 0 || s.Node(victim).Delivered() == 1 })
			gates.Open()
			s.until("it has counted the other", func() bool { return s.View(victim, 3).LastFault == string(protocol.Equivocation) })
			s.finish()
		})
	}
}

// tellVictimALie makes the victim ECHO an equivocator's false batch before it can learn of the true one.
func (s *fixture) tellVictimALie(gates *gate.Host) {
	s.Helper()
	gates.Shut(gate.Repair, s.Node(0).ID(), s.Node(1).ID())
	s.attackerPublishes("truth")
	s.until("the victim has echoed the lie", func() bool { return s.attackers[0].Score().Reactions > 0 })
	gates.Open()
}

// withoutShares wraps a behaviour, and also withholds every ACK, so that each correct member's share is
// needed.
type withoutShares struct{ Behaviour }

func (b withoutShares) install(m *Member) {
	b.Behaviour.install(m)
	show := m.hooks.show
	m.hooks.show = func(to int, e entry) []entry {
		if e.is(protocol.Ack) {
			return nil
		}
		return show(to, e)
	}
}

// The victim computes its share when it ECHOs the false batch, and then the true batch commits.
func TestShareIsForTheBatchThatCommitted(t *testing.T) {
	s, gates := startGatedGroup(t, withoutShares{Equivocate{victimName, []byte("lie")}})
	s.tellVictimALie(gates)
	s.finish()
}
