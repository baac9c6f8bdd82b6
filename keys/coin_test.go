package keys

import "testing"

// coin returns member 0's coin for that subject and round.
func (f *fixture) coin(subject, round uint8) *Coin { return f.ring(0).Coin(subject, round) }

// toss returns the coin that those members' shares give.
func (f *fixture) toss(subject, round uint8, members ...int) bool {
	c := f.coin(subject, round)
	for _, member := range members {
		if _, known := c.Toss(); known || !c.Add(member, f.ring(member).Coin(subject, round).Share()) {
			panic("the coin is known too soon, or a good share is refused")
		}
	}
	heads, known := c.Toss()
	if !known {
		panic("n−f shares do not give the coin")
	}
	return heads
}

func TestAnySharesGiveTheSameCoin(t *testing.T) {
	f, seen := newFixture(7), map[bool]bool{}
	for round := range uint8(16) {
		heads := f.toss(1, round, 0, 1, 2, 3, 4)
		if f.toss(1, round, 6, 2, 5, 3, 0) != heads {
			t.Errorf("round %d has two coins", round)
		}
		seen[heads] = true
	}
	if len(seen) != 2 {
		t.Error("the coin always falls the same way")
	}
}

func TestNoCoinServesTwice(t *testing.T) {
	ring, bases, labels := newFixture(4).ring(0), map[string]bool{}, map[string]bool{}
	coins := []*Coin{
		ring.Coin(1, 2), ring.BlockCoin(0, 1, 2), ring.BlockCoin(1, 1, 2), ring.BlockCoin(2, 1, 2), ring.BlockCoin(1<<32|1, 1, 2),
		ring.BlockCoin(1, 2, 2), ring.BlockCoin(1, 1, 3),
	}
	for _, c := range coins {
		labels[string(c.capsule[:32])], bases[string(c.capsule[32:])] = true, true
	}
	if len(bases) != len(coins) || len(labels) != len(coins) {
		t.Errorf("%d coins have %d bases and %d labels", len(coins), len(bases), len(labels))
	}
}

func TestACoinRefusesBadShares(t *testing.T) {
	f := newFixture(4)
	c, good := f.coin(1, 2), f.ring(1).Coin(1, 2).Share()
	for why, s := range map[string]MemberShare{
		"another member's":  {2, good},
		"another round's":   {1, f.ring(1).Coin(1, 3).Share()},
		"another subject's": {1, f.ring(1).Coin(2, 2).Share()},
		"shifted":           shifted(MemberShare{1, good}, f.cert.points[0]),
		"zeros":             {1, DecryptionShare{}},
		"no point":          {1, DecryptionShare{0xff}},
		"no member":         {4, good},
	} {
		if c.Add(s.Member, s.Share) {
			t.Errorf("%s: accepted", why)
		}
	}
	if !c.Add(1, good) || c.Add(1, good) {
		t.Error("a good share does not count exactly once")
	}
}
