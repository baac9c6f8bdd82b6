package agreement

import "slices"

// A spread is the broadcast of one member's STOP.
type spread struct {
	stop       *Report // as that member told it to us
	seen, sure voters
	versions   []version // a faulty member may have told each of us another
	accepted   *Report
}

type version struct {
	Report
	seen, sure int
}

func (sp *spread) note(from int, s Statement) {
	switch {
	case s.Word == Stop && sp.stop == nil:
		sp.stop = &s.Report
	case s.Word == Seen && sp.seen.add(from):
		sp.version(s.Report).seen++
	case s.Word == Sure && sp.sure.add(from):
		sp.version(s.Report).sure++
	}
}

func (sp *spread) version(r Report) *version {
	i := slices.IndexFunc(sp.versions, func(v version) bool {
		return v.Successor == r.Successor && slices.Equal(v.Committed, r.Committed)
	})
	if i < 0 {
		i, sp.versions = len(sp.versions), append(sp.versions, version{Report: r})
	}
	return &sp.versions[i]
}

// Rule C2: say SEEN only for a STOP that we can bear out. So a correct member holds the
// approval certificate of any STOP that counts, and has committed all that it lists, and then all will.
func (m *Machine) sendSeen(about *subject) {
	if about.stop == nil || about.seen.has(m.cfg.Self) || !slices.Contains(m.approvalCerts, about.stop.Successor) {
		return
	}
	for sender, count := range about.stop.Committed {
		if count > m.cfg.Broadcast.Progress(sender).Committed {
			return
		}
	}
	m.emit(Statement{Word: Seen, Subject: about.member, Report: *about.stop})
}

// Rule C2: say SURE, once, and accept.
func (m *Machine) sendSure(about *subject) {
	for _, v := range about.versions {
		if (v.seen >= m.echoQuorum || v.sure >= m.fPlusOne) && !about.sure.has(m.cfg.Self) {
			m.emit(Statement{Word: Sure, Subject: about.member, Report: v.Report})
		}
		if v.sure >= m.twoFPlusOne && about.accepted == nil {
			about.accepted = &v.Report
		}
	}
}
