package nodesim

import (
	"crypto/sha256"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/simnet"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

const maxMembers = 13

// A Transport is what all hosts of a run listen on.
type Transport string

// The transports.
const (
	TCP  Transport = "tcp"
	QUIC Transport = "quic"
)

// A founding is how the first epoch gets its key.
type founding string

const (
	dealt    founding = "dealt keys"
	ceremony founding = "first ceremony"
	migrated founding = "homes of format 1"
)

// A plan is what a seed decides before the run. Each seed leaves out some kinds of fault, so that one kind
// cannot always hide another. For example, a restart would hide a stream that hangs.
type plan struct {
	Transport   Transport
	Size, Liars int
	Founding    founding
	Order       keys.Order  // of the first epoch
	Link        simnet.Link // the typical link; each real one varies around it
	Load        load
	// These are the chances that a member has the setting.
	AppHosts, Retains, RateLimits float64
	Consumers                     int
	Rounds                        []round
	// Outsiders adds a verifying reader that also asks for proofs. Replica adds a replica for it to read from.
	Outsiders, Replica bool
}

type load struct {
	Largest int // the size of the largest message
	Volume  int // the total size of the large messages; each change of members allows a sixth more
	// FlatOut makes one member send all the large messages, without a pause.
	FlatOut bool
	// Pause is the mean time between two calls, over all publishers together.
	Pause               time.Duration
	Topics, Keys, Async bool
}

// A round starts its change of members, if it has one, and its faults at the same time.
type round struct {
	Lead   time.Duration // how long the load runs undisturbed before that
	Change *change
	Faults []fault
}

// A change is a planned change of members. It also removes all liars and dead members, because they take no
// part in a key ceremony.
type change struct {
	Add, Remove      int
	Kill             int  // members that die for good just before, and are removed too
	Wipe             bool // a member loses its data just before, and rejoins
	LiarJoins        bool // one of those added lies from the moment that its epoch starts
	DiesWhileClosing bool // one of those who stay dies for good as the epoch closes
	Overlap          bool // the next round does not wait for the copying and the release
	Switch           bool // the proposal has the other order; a renewal ignores this
	// If RivalAfter is not zero, the operators turn to a rival proposal that long after the last approval.
	RivalAfter time.Duration
}

// An rng makes the random choices of a run. Each goroutine that needs one has its own.
type rng struct{ *rand.Rand }

// The orders and the lies in blocks are drawn from streams of their own, so that a seed has the same members, load
// and faults in either order.
const (
	ordersStream = 1 << 16
	liesStream   = 1 << 17 // plus the liar's number
)

func newRNG(seed, stream uint64) rng {
	return rng{rand.New(rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, seed, stream))))}
}

func (d rng) fork() rng             { return newRNG(d.Uint64(), 0) }
func (d rng) chance(p float64) bool { return d.Float64() < p }

func oneOf[T any](d rng, choices ...T) T { return choices[d.IntN(len(choices))] }

// between returns a random value from least to most, with each order of magnitude equally likely.
func between[T ~int | ~int64](d rng, least, most T) T {
	return T(float64(least) * math.Pow(float64(most)/float64(least), d.Float64()))
}

func tolerated(size int) int { return (size - 1) / 3 }

// drawPlan draws a plan, with its transport unless one is given. Large groups and large messages are rare,
// because they cost the most.
func drawPlan(d rng, transport Transport) plan {
	p := plan{
		Transport: oneOf(d, TCP, TCP, QUIC),
		Size:      oneOf(d, 1, 2, 3, 4, 4, 4, 4, 4, 4, 5, 5, 5, 6, 7, 7, 8+d.IntN(maxMembers-7)),
		Founding:  dealt,
		Order:     keys.CausalOrder,
		AppHosts:  oneOf(d, 0, 0, 0, 0.5, 1), Retains: oneOf(d, 0, 0.7, 1), RateLimits: oneOf(d, 0, 0, 0, 0.5, 1),
		Consumers: d.IntN(3),
	}
	if transport != "" {
		p.Transport = transport
	}
	switch roll := d.Float64(); {
	case roll < 0.04:
		p.Founding, p.Size = migrated, len(migratedSeqs)
	case roll < 0.14:
		p.Founding = ceremony
	case roll < 0.5 && tolerated(p.Size) > 0:
		p.Liars = 1 + d.IntN(tolerated(p.Size))
	}
	p.drawLoad(d)
	p.drawRounds(d)
	// Signing hashes every message several times, so a plan with messages of the largest size has no outsiders. A
	// plan that prunes has no replica, because a replica never catches up once its sources have pruned messages that
	// it lacks.
	p.Outsiders = d.chance(0.6) && p.Load.Largest < node.MaxMessageSize
	p.Replica = d.chance(0.6) && p.Outsiders && p.Retains == 0
	return p
}

func (p *plan) drawLoad(d rng) {
	p.Load = load{Largest: 48 << 10, Volume: 256 << 10, Topics: d.chance(0.6), Keys: d.chance(0.5), Async: d.chance(0.3), FlatOut: d.chance(0.35)}
	p.Load.Pause = between(d, 25*time.Millisecond, 150*time.Millisecond) * time.Duration(max(p.Size, 3))
	p.Link = simnet.Link{
		Delay:     between(d, 200*time.Microsecond, 80*time.Millisecond),
		Bandwidth: between(d, 64<<10, 100<<20),
		Loss:      oneOf(d, 0, 0, 0.002, 0.03),
	}
	switch roll := d.Float64(); {
	case roll < 0.12:
		p.Load.Largest, p.Load.Volume = node.MaxMessageSize, 90<<20/max(p.Size, 3)
		if p.Transport == QUIC { // QUIC takes several times the CPU for each byte
			p.Load.Volume /= 3
		}
	case roll < 0.45:
		p.Load.Largest, p.Load.Volume = 256<<10, 2*node.MinRetain
	default:
		return
	}
	// The volume must get through in seconds, because even idle virtual time costs CPU.
	p.Link.Bandwidth, p.Link.Loss = between(d, p.Load.Volume/8, 32*p.Load.Volume), min(p.Link.Loss, 0.002)
}

func (p *plan) drawRounds(d rng) {
	var kinds []faultKind
	for _, kind := range faultKinds {
		if d.chance(0.4) {
			kinds = append(kinds, kind)
		}
	}
	changing := d.chance(0.65) || p.Founding == migrated
	g := drawnGroup{size: p.Size, faulty: p.Liars, spare: maxMembers}
	for count := 1 + d.IntN(3-p.Size/7); len(p.Rounds) < count || g.mustChange; {
		s := round{Lead: between(d, 200*time.Millisecond, 4*time.Second)}
		if g.mustChange || changing && d.chance(0.85) {
			s.Change = g.drawChange(d)
		}
		for range d.IntN(4) * min(len(kinds), 1) {
			s.Faults = append(s.Faults, drawFault(d, oneOf(d, kinds...), s.Change != nil))
		}
		p.Rounds = append(p.Rounds, s)
	}
}

// A drawnGroup tracks the group through the changes of a plan, to keep the faulty members of every epoch
// within f.
type drawnGroup struct {
	size, faulty int
	spare        int // how many more members may fail without exceeding f in an ended epoch that is still kept
	wiped        bool
	mustChange   bool // another change must follow, to remove a faulty member
}

func (g *drawnGroup) drawChange(d rng) *change {
	c := &change{Overlap: d.chance(0.3)}
	spare := min(g.spare, tolerated(g.size)-g.faulty)
	if spare > 0 && d.chance(0.25) {
		c.Kill = 1 + d.IntN(spare)
		spare -= c.Kill
	}
	// A member that has lost its data comes back by a renewal. But a renewal needs every member, so if some are
	// faulty, it comes back by the change that removes them. A plan has at most one renewal, because the
	// members would put off a second one for ten minutes.
	faulty := g.faulty + c.Kill
	if spare > 0 && (faulty > 0 || !g.wiped) && d.chance(0.4) {
		c.Wipe, g.wiped = true, true
		spare--
	}
	size := g.size - faulty
	if !c.Wipe || faulty > 0 {
		c.Add = min(oneOf(d, 0, 1, 1, 2), maxMembers-size)
		if !c.Wipe {
			c.Remove = min(oneOf(d, 0, 0, 0, 1, 1, 2, size), size, size+c.Add-1)
		}
	}
	size += c.Add - c.Remove
	if tolerated(size) > 0 && !g.mustChange {
		c.LiarJoins = c.Add > 0 && d.chance(0.2)
		c.DiesWhileClosing = !c.LiarJoins && spare > 0 && size > c.Add+1 && d.chance(0.15)
	}
	if c.DiesWhileClosing {
		spare--
	}
	g.size, g.faulty, g.spare, g.mustChange = size, 0, maxMembers, c.LiarJoins || c.DiesWhileClosing
	if g.mustChange {
		g.faulty, c.Overlap = 1, true
	}
	if c.Overlap {
		g.spare = spare
	}
	return c
}
