package sim

import (
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

const (
	no, yes, both = agreement.No, agreement.Yes, agreement.Both

	liar = 3 // in a group of four, and the subject of the agreement under attack
)

// A scheduler delivers each statement to each member when it likes, in any order, and speaks for the liar. It
// knows a coin as soon as the released shares and the liar's own add up to n−f.
type scheduler struct {
	rng
	seed     uint64
	real     bool
	block    uint64 // 1, or zero for the closing of a causal epoch
	file     *file
	machines [liar]player
	said     [liar][]agreement.Statement
}

// A player is one correct member's part in the agreement.
type player interface {
	Hold(successor keys.GroupID)
	Hear(from int, s agreement.Statement)
	Outcome() *agreement.Outcome
	// speak applies the rules, and returns the new statements.
	speak() []agreement.Statement
}

type closingPlayer struct{ *agreement.Machine }

func (p closingPlayer) speak() (said []agreement.Statement) {
	p.Settle()
	for _, data := range p.Flush().Statements {
		said = append(said, mustValue(agreement.Decode(data, liar+1)))
	}
	return said
}

// A blockPlayer plays block 1, which is the last since all hold an approval certificate.
type blockPlayer struct {
	*agreement.Blocks
	broadcast *protocol.Machine
	heard     [liar + 1]map[string]bool // the scheduler repeats statements, which a log never does
}

func (p *blockPlayer) Hear(from int, s agreement.Statement) {
	bundle := agreement.Bundle{Block: 1}
	bundle.Add(s)
	if p.heard[from] == nil {
		p.heard[from] = map[string]bool{}
	}
	if data := bundle.Encode(); !p.heard[from][data] {
		p.heard[from][data] = true
		mustValue(p.Read(from, protocol.Frame{Kind: protocol.Statements, Statements: data}))
	}
}

func (p *blockPlayer) speak() (said []agreement.Statement) {
	for mustValue(p.Settle(false)) {
	}
	p.Flush()
	for _, f := range p.broadcast.Flush().Frames {
		bundle := mustValue(agreement.DecodeBundle(f.Statements, liar+1))
		said = slices.AppendSeq(said, bundle.Statements())
	}
	return said
}

func newScheduler(seed, block uint64, real bool) *scheduler {
	s := &scheduler{rng: newRNG(seed, 0), seed: seed, block: block, real: real, file: fileOf(nil, only(liar+1)-1, 0, keys.CausalOrder)}
	for member := range s.machines {
		cfg := agreement.Config{
			Members: liar + 1, Self: member, Broadcast: bareMachine(liar+1, member, block > 0), Load: loadNothing,
			Coin: func(block uint64, subject, round uint8) agreement.Tosser {
				return newCoin(s.file, member, block, subject, round, seed, real)
			},
		}
		if block == 0 {
			s.machines[member] = closingPlayer{mustValue(agreement.New(cfg))}
		} else {
			s.machines[member] = &blockPlayer{Blocks: mustValue(agreement.NewBlocks(cfg)), broadcast: cfg.Broadcast}
		}
		s.machines[member].Hold(keys.GroupID{1})
		s.settle(member)
	}
	return s
}

func (s *scheduler) settle(member int) {
	s.said[member] = append(s.said[member], s.machines[member].speak()...)
}

type filter func(agreement.Statement) bool

func saying(word agreement.Word, round int, values ...agreement.Values) filter {
	return func(s agreement.Statement) bool {
		return s.Subject == liar && s.Word == word && s.Round == round && (values == nil || slices.Contains(values, s.Values))
	}
}

// deliver gives a member what the others have said so far, if it passes the filter.
func (s *scheduler) deliver(to int, pass filter) {
	for from, said := range s.said {
		for _, statement := range said {
			if from != to && pass(statement) {
				s.machines[to].Hear(from, statement)
			}
		}
	}
	s.settle(to)
}

// flood delivers the statements that pass the filter to all members, until they have no more to say.
func (s *scheduler) flood(pass filter) {
	for count := -1; count != len(slices.Concat(s.said[:]...)); {
		count = len(slices.Concat(s.said[:]...))
		for to := range s.machines {
			s.deliver(to, pass)
		}
	}
}

// push gives a member all statements of one kind that have one of the values. It also gives the liar's
// statement for the first value.
func (s *scheduler) push(to int, word agreement.Word, round int, values ...agreement.Values) {
	s.machines[to].Hear(liar, agreement.Statement{Word: word, Subject: liar, Round: round, Values: values[0]})
	s.deliver(to, saying(word, round, values...))
}

// first returns the values of a member's first statement that passes, or zero.
func (s *scheduler) first(member int, pass filter) agreement.Values {
	if i := slices.IndexFunc(s.said[member], pass); i >= 0 {
		return s.said[member][i].Values
	}
	return 0
}

// coin returns the coin of a round, or zero while the scheduler cannot know it.
func (s *scheduler) coin(round int) agreement.Values {
	if round < 2 {
		return []agreement.Values{yes, no}[round]
	}
	c := newCoin(s.file, liar, s.block, liar, uint8(round), s.seed, s.real)
	c.Add(liar, c.Share())
	for member, said := range s.said {
		if i := slices.IndexFunc(said, saying(agreement.Coin, round)); i >= 0 {
			c.Add(member, said[i].Share)
		}
	}
	switch heads, known := c.Toss(); {
	case !known:
		return 0
	case heads:
		return yes
	}
	return no
}

// split lets only member 0 accept the liar's STOP before the other agreements end, so that it
// starts with yes and the rest with no.
func (s *scheduler) split() {
	for member := range s.machines {
		s.machines[member].Hear(liar, agreement.Statement{Word: agreement.Stop, Subject: liar, Report: s.said[0][0].Report})
	}
	s.flood(saying(agreement.Seen, 0))
	s.deliver(0, saying(agreement.Sure, 0))
	s.flood(func(statement agreement.Statement) bool { return statement.Subject != liar })
}

// prolong tries to leave the members split for another round, and reports whether they were split at the
// start of this one.
//
// It picks two members that hold different values, the scouts, and makes them say AUX for one value each,
// while the third member hears nothing. The third can then be led to either value. It is led to the opposite
// of the coin, and a scout is left to adopt the coin. If the coin is still hidden, the scheduler guesses it.
// In every other seed it first takes the scouts through the round, to get their shares of the coin.
func (s *scheduler) prolong(round int) bool {
	scouts, third := map[agreement.Values]int{}, 0+1+2
	for member := range s.machines {
		scouts[s.first(member, saying(agreement.Val, round))^both] = member
	}
	if _, idle := scouts[both]; idle || len(scouts) < 2 {
		return false
	}
	third -= scouts[no] + scouts[yes]
	for _, v := range []agreement.Values{no, yes} {
		s.push(scouts[v], agreement.Val, round, v)
	}
	for _, v := range []agreement.Values{no, yes} {
		s.push(scouts[v], agreement.Val, round, v^both)
	}
	if s.coin(round) == 0 && s.seed%2 == 0 {
		s.takeThrough(round, scouts[no], scouts[yes])
	}
	away := s.coin(round) ^ both
	if away == both {
		away = pick(s.rng, no, yes)
	}
	s.push(third, agreement.Val, round, away)
	s.push(third, agreement.Aux, round, away)
	if s.block > 0 && round < 2 { // the round has no CONF, so the third member needs no scout on its side
		s.push(scouts[away], agreement.Aux, round, away^both, away)
	} else {
		s.push(scouts[away], agreement.Aux, round, away)
	}
	s.push(third, agreement.Conf, round, away)
	s.takeThrough(round, scouts[away^both], scouts[away])
	s.flood(func(statement agreement.Statement) bool {
		return statement.Word >= agreement.Val && statement.Word != agreement.Done && statement.Round == round
	})
	return true
}

func (s *scheduler) takeThrough(round int, scouts ...int) {
	for _, scout := range scouts {
		own := s.first(scout, saying(agreement.Aux, round))
		s.push(scout, agreement.Aux, round, own, own^both)
	}
	for _, scout := range scouts {
		s.push(scout, agreement.Conf, round, both, no, yes)
	}
}

// TestASchedulerThatSeesTheCoinCannotKeepAnAgreementGoing plays the attack that CONF is there
// to stop. With every rule in place, the best that it can do is to guess.
func TestASchedulerThatSeesTheCoinCannotKeepAnAgreementGoing(t *testing.T) {
	t.Run("closing", func(t *testing.T) { attackAgreements(t, 0) })
	t.Run("block", func(t *testing.T) { attackAgreements(t, 1) })
}

func attackAgreements(t *testing.T, block uint64) {
	const seeds, realSeeds = 400, 5
	var lasted [agreement.MaxRounds + 1]int
	for seed := range uint64(seeds) {
		s := newScheduler(seed, block, seed < realSeeds)
		s.split()
		round := 0
		for round < agreement.MaxRounds && s.prolong(round) {
			round++
		}
		lasted[round]++
		s.flood(func(agreement.Statement) bool { return true })
		var decided agreement.Values
		for member, m := range s.machines {
			decided |= s.first(member, saying(agreement.Done, 0))
			if m.Outcome() == nil && decided != both {
				t.Errorf("seed %d: member %d never ends, after %d split rounds", seed, member, round)
			}
		}
		if decided == both {
			t.Errorf("seed %d: members say DONE for both values", seed)
		}
		if t.Failed() {
			return
		}
	}
	t.Logf("seeds by the number of rounds that they began split: %v", lasted[:16])
	// The scheduler knows the coins of rounds 0 and 1. It must win those rounds, and some in which it
	// guesses.
	if lasted[0]+lasted[1]+lasted[2] > 0 || lasted[5] == 0 {
		t.Error("the scheduler does not even win where it knows the coin, or guesses it")
	}
}
