package nodesim

import (
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/simnet"
)

type faultKind string

const (
	powerCut     faultKind = "power cut"
	cutInStore   faultKind = "power cut at a sync of the store"
	cutInHome    faultKind = "power cut at a sync of another file"
	cutInCopying faultKind = "power cut at a sync of the copying"
	restart      faultKind = "restart"
	fullDisk     faultKind = "full disk"
	freeze       faultKind = "freeze"
	partition    faultKind = "partition"
	degradeLinks faultKind = "slow and lossy links"
)

var faultKinds = []faultKind{powerCut, cutInStore, cutInHome, cutInCopying, restart, fullDisk, freeze, partition, degradeLinks}

// A fault is a temporary failure that ends by itself. It may hit any number of members, because none of them
// forgets anything that it has synced.
type fault struct {
	Kind         faultKind
	After, Lasts time.Duration
	Share        float64 // the chance that each member other than the first is hit too
	Syncs        int     // for a power cut at a sync: how many starts and ends of syncs until the cut
}

func drawFault(d rng, kind faultKind, inChange bool) fault {
	f := fault{
		Kind: kind, After: between(d, time.Millisecond, 3*time.Second), Lasts: between(d, 50*time.Millisecond, 12*time.Second),
		Share: oneOf(d, 0, 0, 0.4, 1), Syncs: between(d, 1, 100),
	}
	switch {
	case kind == cutInHome && inChange: // a change makes about 100 such syncs, and hardly anything else makes any
		f.After, f.Syncs = 0, 1+d.IntN(100)
	case kind == cutInCopying:
		f.After, f.Syncs = 0, 1+d.IntN(10)
	case kind == partition:
		f.Share = oneOf(d, 0, 0.4)
	}
	if d.chance(0.025) { // longer than the timeouts of a busy connection, and than a leaver's grace period
		f.Lasts = between(d, 40*time.Second, 80*time.Second)
	}
	return f
}

// inject applies a fault to some of the members, and returns once it is over. For a power cut that is to happen
// at a sync, it only sets a syncTrigger, which cuts the power later.
func (w *world) inject(f fault, d rng, members []*member) {
	time.Sleep(f.After)
	first := oneOf(d, members...)
	// A member that is joining is in the most delicate state, so it is chosen more often.
	if i := slices.IndexFunc(members, w.isCopying); i >= 0 && (d.chance(0.4) || f.Kind == cutInCopying) {
		first = members[i]
	}
	hit, spared := []*member{first}, []*member{}
	for _, m := range members {
		if m != first && d.chance(f.Share) {
			hit = append(hit, m)
		} else if m != first {
			spared = append(spared, m)
		}
	}
	if f.Kind == cutInStore || f.Kind == cutInHome || f.Kind == cutInCopying {
		arm(f, hit...)
		return
	}
	w.note(string(f.Kind), hit...)
	for _, m := range hit {
		defer w.begin(f, m, spared)()
	}
	time.Sleep(f.Lasts)
}

// begin starts a fault at one member, and returns the function that ends it.
func (w *world) begin(f fault, m *member, spared []*member) (end func()) {
	p := m.process.Load()
	switch f.Kind {
	case powerCut, restart:
		p.end(stopRequest{power: f.Kind == powerCut, downtime: f.Lasts})
	case fullDisk:
		p.disk.SetFull(true)
		return func() { p.disk.SetFull(false) }
	case freeze:
		p.setState(simnet.Frozen)
		return func() { p.setState(simnet.Up) }
	case partition:
		for _, other := range spared {
			w.network.Cut(m.machine, other.machine)
			// The nodes would not notice so short a silence, so break the connection too.
			if f.Lasts < time.Second && w.network.Reset(m.machine, other.machine) {
				w.note("connection reset")
			}
		}
		return func() {
			for _, other := range spared {
				w.network.Heal(m.machine, other.machine)
			}
		}
	case degradeLinks:
		for _, other := range spared {
			w.network.SetLink(m.machine, other.machine, simnet.Link{Delay: 300 * time.Millisecond, Bandwidth: 32 << 10, Loss: 0.1})
		}
		return func() {
			for _, other := range spared {
				w.link(m, other)
			}
		}
	}
	return func() {}
}

// A syncTrigger cuts the power after a number of a member's syncs. It stays armed through restarts, so it can
// also fire while the node recovers, migrates or waits to join.
type syncTrigger struct {
	fault
	hit  []*member
	left atomic.Int64
}

// arm sets a syncTrigger that counts the syncs of the first member in hit, and then cuts the power of all of
// them.
func arm(f fault, hit ...*member) {
	armed := &syncTrigger{fault: f, hit: hit}
	armed.left.Store(int64(f.Syncs))
	hit[0].syncTrigger.Store(armed)
}

// armForStart makes the member lose power during its next start, or soon after.
func (m *member) armForStart() {
	arm(fault{Kind: oneOf(m.rng, cutInStore, cutInStore, cutInHome), Syncs: 1 + m.rng.IntN(30)}, m)
}

// step is called when each of the member's syncs begins, and again when it ends. It fires the syncTrigger
// when that is due.
func (m *member) step(path string) {
	p, inStore := m.process.Load(), strings.HasPrefix(path, home.DataDir)
	if strings.HasPrefix(path, home.ChangesFile) {
		p.changing.Raise()
	}
	f := m.syncTrigger.Load()
	if f == nil || m.world.quiet.Load() || inStore == (f.Kind == cutInHome) || f.Kind == cutInCopying && p.live() == nil {
		return
	}
	if f.left.Add(-1) != 0 {
		return
	}
	m.world.note(string(f.Kind), f.hit...)
	for _, other := range f.hit {
		other.process.Load().end(stopRequest{power: true, downtime: f.Lasts})
	}
}
