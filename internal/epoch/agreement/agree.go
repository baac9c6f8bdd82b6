package agreement

import "github.com/bcrb-net/bcrb/keys"

// The coin is yes in round 0 and no in round 1. So where all members start alike, as
// they nearly always do, an agreement needs no cryptography.
const fixedRounds = 2

// An agreement decides whether one member's STOP counts.
type binaryAgreement struct {
	rounds []*round // nil for those of which nothing has been said
	done   voteCount
	ended  Values
}

type round struct {
	val       [Yes + 1]voters // by value
	aux, conf voteCount

	shared    voters
	unchecked []keys.MemberShare
	tosser    Tosser // nil until we need it
	coin      Values // zero until it is known
}

func (a *binaryAgreement) round(number int) *round {
	for len(a.rounds) <= number {
		a.rounds = append(a.rounds, nil)
	}
	if a.rounds[number] == nil {
		a.rounds[number] = new(round)
	}
	return a.rounds[number]
}

func (a *binaryAgreement) note(from int, s Statement) {
	if s.Word == Done {
		a.done.add(from, s.Values)
		return
	}
	switch r := a.round(s.Round); s.Word {
	case Val:
		r.val[s.Values].add(from)
	case Aux:
		r.aux.add(from, s.Values)
	case Conf:
		r.conf.add(from, s.Values)
	case Coin:
		if r.shared.add(from) {
			r.unchecked = append(r.unchecked, keys.MemberShare{Member: from, Share: s.Share})
		}
	}
}

// Rule C3. Having said DONE is no reason to leave: others may need our part in later
// rounds to get there too. With 2f+1 DONEs, every correct member will hear f+1.
func (m *Machine) agree(about *subject) {
	for _, v := range [...]Values{No, Yes} {
		if about.done.byValue[v] >= m.fPlusOne {
			m.decide(about, v)
		}
		if about.done.byValue[v] >= m.twoFPlusOne && about.ended == 0 {
			about.ended = v
		}
	}
	if about.ended != 0 {
		return
	}
	if about.accepted != nil {
		m.enter(about, 0, Yes)
	}
	for number, r := range about.rounds {
		if r != nil {
			m.advanceRound(about, number, r)
		}
	}
}

// voteAgainstMissing votes against the STOPs that we still lack, once enough count. Any
// sooner, and all might be voted down.
func (m *Machine) voteAgainstMissing() (said bool) {
	counting := 0
	for member := range m.subjects {
		if m.subjects[member].ended == Yes {
			counting++
		}
	}
	for member := range m.subjects {
		if about := &m.subjects[member]; counting >= m.quorum && about.ended == 0 {
			said = m.enter(about, 0, No) || said
		}
	}
	return said
}

// enter says our value for a round, unless we have said one there.
func (m *Machine) enter(about *subject, number int, v Values) (said bool) {
	if number == MaxRounds {
		return false
	}
	r := about.round(number)
	if r.val[No].has(m.cfg.Self) || r.val[Yes].has(m.cfg.Self) {
		return false
	}
	m.emit(Statement{Word: Val, Subject: about.member, Round: number, Values: v})
	return true
}

func (m *Machine) decide(about *subject, v Values) {
	if !about.done.answered.has(m.cfg.Self) {
		m.emit(Statement{Word: Done, Subject: about.member, Values: v})
	}
}

// advanceRound takes one round as far as it can go.
func (m *Machine) advanceRound(about *subject, number int, r *round) {
	emit := func(w Word, v Values) { m.emit(Statement{Word: w, Subject: about.member, Round: number, Values: v}) }

	var justified Values // each came from a correct member, and all will find it justified
	for _, v := range [...]Values{No, Yes} {
		if r.val[v].count() >= m.fPlusOne && !r.val[v].has(m.cfg.Self) {
			emit(Val, v)
		}
		if r.val[v].count() >= m.twoFPlusOne {
			justified |= v
			if !r.aux.answered.has(m.cfg.Self) {
				emit(Aux, v)
			}
		}
	}
	if named := m.result(&r.aux, justified); named != 0 && !r.conf.answered.has(m.cfg.Self) {
		emit(Conf, named)
	}

	// By the time the coin can be known, the one value that anyone may be left with is
	// fixed. Otherwise a scheduler could always steer some members to the other.
	named := m.result(&r.conf, justified)
	if named == 0 {
		return
	}
	coin := m.toss(about, number, r)
	if coin == 0 {
		return
	}
	if named == coin { // so every correct member takes it into the next round
		m.decide(about, named)
	}
	if named == Both {
		named = coin
	}
	m.enter(about, number+1, named)
}

// result is the one value that n−f name, else both if n−f name any that are justified.
func (m *Machine) result(p *voteCount, justified Values) Values {
	total := 0
	for _, v := range [...]Values{No, Yes, Both} {
		if v&justified != v {
			continue
		}
		if p.byValue[v] >= m.quorum {
			return v
		}
		total += p.byValue[v]
	}
	if total >= m.quorum {
		return Both
	}
	return 0
}

// toss releases our share, and returns the coin if it is known.
func (m *Machine) toss(about *subject, number int, r *round) Values {
	switch {
	case number < fixedRounds:
		return [fixedRounds]Values{Yes, No}[number]
	case r.coin != 0:
		return r.coin
	case r.tosser == nil:
		r.tosser = m.cfg.Coin(uint8(about.member), uint8(number))
	}
	if !r.shared.has(m.cfg.Self) {
		m.emit(Statement{Word: Coin, Subject: about.member, Round: number, Share: r.tosser.Share()})
	}
	for len(r.unchecked) > 0 && r.coin == 0 {
		next := r.unchecked[0]
		r.unchecked = r.unchecked[1:]
		if !r.tosser.Add(next.Member, next.Share) {
			m.output.Cheats = append(m.output.Cheats, next.Member)
		}
		if heads, known := r.tosser.Toss(); known && heads {
			r.coin = Yes
		} else if known {
			r.coin = No
		}
	}
	return r.coin
}
