package agreement

// A subset is one run of the agreement, under rules C2 and C3. Each member announces a report, and all correct
// members come to the same set of reports that count, from at least n−f members. A causal epoch runs one subset
// when it closes, and an ordered epoch runs one for each block.
//
// Every rule looks at all statements heard so far, whatever their order. So a subset is restored by hearing its
// statements again.
type subset struct {
	self  int
	block uint64 // from 1, or zero in the closing of a causal epoch
	coin  func(block uint64, subject, round uint8) Tosser

	fPlusOne    int // includes a correct member
	twoFPlusOne int // includes f+1 correct members
	echoQuorum  int // any two sets of this size share a correct member
	quorum      int // n−f, the most members that we can wait for

	subjects []subject // by member

	// The owner of the subset takes these away.
	said   []Statement
	cheats []int // members whose share of a coin failed its proof
}

// A subject holds all statements about one member's report.
type subject struct {
	member int
	spread
	binaryAgreement
	due bool // a rule may now apply
}

func newSubset(cfg Config) subset {
	n := cfg.Members
	f := (n - 1) / 3
	m := subset{
		self: cfg.Self, coin: cfg.Coin, subjects: make([]subject, n),
		fPlusOne: f + 1, twoFPlusOne: 2*f + 1, echoQuorum: (n+f)/2 + 1, quorum: n - f,
	}
	m.begin(0)
	return m
}

// begin forgets all statements, and makes m the subset of the given block.
func (m *subset) begin(block uint64) {
	m.block = block
	for member := range m.subjects {
		m.subjects[member] = subject{member: member}
	}
}

// hear takes a statement. If a member sends several statements with the same word, subject and round, only the
// first counts. The exception is VAL, which a member may send for both values.
func (m *subset) hear(from int, s Statement) {
	about := &m.subjects[s.Subject]
	switch {
	case s.Word == Stop && s.Subject != from:
		return
	case s.Word <= Sure:
		about.spread.note(from, s)
	default:
		about.binaryAgreement.note(from, s)
	}
	if s.Word == Done && from == m.self {
		about.own = s.Values
	}
	about.due = true
}

func (m *subset) emit(s Statement) {
	m.said = append(m.said, s)
	m.hear(m.self, s)
}

// run applies the rules until none has anything left to do. vouches reports whether we may say SEEN for a report.
func (m *subset) run(vouches func(*Report) bool) {
	for member := range m.subjects {
		// Try SEEN even if the subject is not due. SEEN also waits for committed slots and for approval
		// certificates, and their arrival does not set the field due.
		m.sendSeen(&m.subjects[member], vouches)
	}
	for again := true; again; {
		again = false
		for member := range m.subjects {
			for about := &m.subjects[member]; about.due; again = true {
				about.due = false
				m.sendSure(about)
				m.agree(about)
			}
		}
		again = m.voteAgainstMissing() || again
	}
}

// counted returns the reports that count. It returns nil until all n agreements are decided, and we have
// accepted each of those reports.
func (m *subset) counted() (reports []*Report) {
	for member := range m.subjects {
		switch about := &m.subjects[member]; {
		case m.decision(about) == No:
		case m.decision(about) == Yes && about.accepted != nil:
			reports = append(reports, about.accepted)
		default:
			return nil
		}
	}
	return reports
}

// unheard returns the members whose report has not arrived.
func (m *subset) unheard() (members []int) {
	for member := range m.subjects {
		if m.subjects[member].stop == nil {
			members = append(members, member)
		}
	}
	return members
}
