package agreement

import "github.com/bcrb-net/bcrb/keys"

// fixedRounds is the number of rounds with a fixed coin, which is yes in round 0 and no in round 1. Nearly always
// all members start with the same value. One of the two fixed coins then matches that value, so the agreement
// ends without any cryptography.
const fixedRounds = 2

// A binaryAgreement decides whether one member's report counts.
type binaryAgreement struct {
	rounds []*round // nil for a round that has no statement yet
	done   voteCount
	// own is the value of our DONE, and ended is the value that has 2f+1 DONEs. Each is zero until there is one.
	own, ended Values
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

// agree applies rule C3 to one member's report. We keep taking part after we have sent DONE, because other members
// may need our statements in later rounds to decide too. We stop at 2f+1 DONEs. At least f+1 of those are from
// correct members, so every correct member will receive f+1 DONEs, which is enough to decide.
func (m *subset) agree(about *subject) {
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

// decision returns what an agreement has decided, or zero if we do not know yet. The closing of a causal epoch
// waits until the agreement has ended. A block goes by our own DONE, which comes one network delay sooner (rule
// O3). That is safe, because all correct members that say DONE say it for the same value.
func (m *subset) decision(about *subject) Values {
	if m.block > 0 {
		return about.own
	}
	return about.ended
}

// voteAgainstMissing votes no for every report on which we have not voted yet, once n−f reports are agreed to
// count. If we voted no sooner, all reports might be voted down. It reports whether it sent a statement.
func (m *subset) voteAgainstMissing() (said bool) {
	counting := 0
	for member := range m.subjects {
		if m.decision(&m.subjects[member]) == Yes {
			counting++
		}
	}
	for member := range m.subjects {
		if about := &m.subjects[member]; counting >= m.quorum && about.ended == 0 && m.decision(about) != Yes {
			said = m.enter(about, 0, No) || said
		}
	}
	return said
}

// enter sends VAL with our value for a round, unless we have already sent a VAL in that round.
func (m *subset) enter(about *subject, number int, v Values) (said bool) {
	if number == MaxRounds {
		return false
	}
	r := about.round(number)
	if r.val[No].has(m.self) || r.val[Yes].has(m.self) {
		return false
	}
	m.emit(Statement{Word: Val, Subject: about.member, Round: number, Values: v})
	return true
}

func (m *subset) decide(about *subject, v Values) {
	if !about.done.answered.has(m.self) {
		m.emit(Statement{Word: Done, Subject: about.member, Values: v})
	}
}

// advanceRound applies the rules of one round, as far as the statements so far allow.
func (m *subset) advanceRound(about *subject, number int, r *round) {
	emit := func(w Word, v Values) { m.emit(Statement{Word: w, Subject: about.member, Round: number, Values: v}) }

	// A value is justified once it has 2f+1 VALs. At least f+1 of those are from correct members. So some correct
	// member proposed the value, and every correct member will repeat the VAL and find the value justified too.
	var justified Values
	for _, v := range [...]Values{No, Yes} {
		if r.val[v].count() >= m.fPlusOne && !r.val[v].has(m.self) {
			emit(Val, v)
		}
		if r.val[v].count() >= m.twoFPlusOne {
			justified |= v
			if !r.aux.answered.has(m.self) {
				emit(Aux, v)
			}
		}
	}
	named := m.result(&r.aux, justified)

	// We give our coin share only after n−f CONFs. A member can end a round with one value or with both, and all
	// correct members that end it with one value have the same value. The CONFs fix which value that can be,
	// before anyone can know the coin. Otherwise an attacker who controls the network's timing could learn the
	// coin, and always steer some members to the opposite value. A fixed coin is no secret, so a block leaves
	// out the CONF step in those rounds (rule O3).
	if m.block == 0 || number >= fixedRounds {
		if named != 0 && !r.conf.answered.has(m.self) {
			emit(Conf, named)
		}
		named = m.result(&r.conf, justified)
	}
	if named == 0 {
		return
	}
	coin := m.toss(about, number, r)
	if coin == 0 {
		return
	}
	if named == coin { // then every correct member enters the next round with this value
		m.decide(about, named)
	}
	if named == Both {
		named = coin
	}
	m.enter(about, number+1, named)
}

// result evaluates the AUXs or the CONFs of a round, and counts only those for justified values. It returns a
// value if n−f members name that value, Both if n−f members have answered but they differ, and otherwise
// zero.
func (m *subset) result(p *voteCount, justified Values) Values {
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

// toss sends our share of a round's coin, and returns the coin, or zero if it is not known yet.
func (m *subset) toss(about *subject, number int, r *round) Values {
	switch {
	case number < fixedRounds:
		return [fixedRounds]Values{Yes, No}[number]
	case r.coin != 0:
		return r.coin
	case r.tosser == nil:
		r.tosser = m.coin(m.block, uint8(about.member), uint8(number))
	}
	if !r.shared.has(m.self) {
		m.emit(Statement{Word: Coin, Subject: about.member, Round: number, Share: r.tosser.Share()})
	}
	for len(r.unchecked) > 0 && r.coin == 0 {
		next := r.unchecked[0]
		r.unchecked = r.unchecked[1:]
		if !r.tosser.Add(next.Member, next.Share) {
			m.cheats = append(m.cheats, next.Member)
		}
		if heads, known := r.tosser.Toss(); known && heads {
			r.coin = Yes
		} else if known {
			r.coin = No
		}
	}
	return r.coin
}
