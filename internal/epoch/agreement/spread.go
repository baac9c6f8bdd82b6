package agreement

import "slices"

// A spread is the state of the reliable broadcast of one member's report.
type spread struct {
	stop       *Report // the report as we received it in that member's STOP or PROPOSE
	seen, sure voters
	versions   []version // a faulty member may send different reports to different members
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
	i := slices.IndexFunc(sp.versions, func(v version) bool { return v.equal(&r) })
	if i < 0 {
		i, sp.versions = len(sp.versions), append(sp.versions, version{Report: r})
	}
	return &sp.versions[i]
}

// sendSeen applies the first part of rule C2. We send SEEN for a report only once we can vouch for it: we hold
// the approval certificate that it names, and have committed every slot that it lists. So for any report that
// counts, some correct member has that certificate and those slots, and all correct members will get them.
func (m *subset) sendSeen(about *subject, vouches func(*Report) bool) {
	if about.stop != nil && !about.seen.has(m.self) && vouches(about.stop) {
		m.emit(Statement{Word: Seen, Subject: about.member, Report: *about.stop})
	}
}

// sendSure applies the rest of rule C2. We send SURE once, on a quorum of SEENs or on f+1 SUREs. With 2f+1
// SUREs we accept the report.
func (m *subset) sendSure(about *subject) {
	for _, v := range about.versions {
		if (v.seen >= m.echoQuorum || v.sure >= m.fPlusOne) && !about.sure.has(m.self) {
			m.emit(Statement{Word: Sure, Subject: about.member, Report: v.Report})
		}
		if v.sure >= m.twoFPlusOne && about.accepted == nil {
			about.accepted = &v.Report
		}
	}
}
