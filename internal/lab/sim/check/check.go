// Package check holds a run of the group to its promises. It is told only what an
// onlooker could see: what was sealed, whose shares left, what was shown. It
// imports none of the code that it judges, and knows nothing of votes or barriers.
package check

import "fmt"

// A Promise is something that must hold in every run.
type Promise string

// The promises.
const (
	Agreement  Promise = "agreement"
	Integrity  Promise = "integrity"
	Order      Promise = "order"
	Progress   Promise = "progress" // validity, and the live half of agreement
	Durability Promise = "durability"
	Memory     Promise = "memory"
	Blame      Promise = "blame"
	Soundness  Promise = "soundness" // no error and no panic
)

// A Place is the position of a batch among those of its sender, from 1.
type Place struct {
	Sender int
	Number uint64
}

func (p Place) String() string { return fmt.Sprintf("%d/%d", p.Sender, p.Number) }

// A Violation is a broken promise.
type Violation struct {
	Promise Promise
	Detail  string
	Places  []Place // the batches concerned
}

func (v *Violation) Error() string { return string(v.Promise) + ": " + v.Detail }

// Config describes the group.
type Config struct {
	Faulty    []bool // by member
	Threshold int    // how many shares the key needs; zero if nothing is encrypted
	Window    uint64
	Cache     int
	Unordered bool // causal order is not promised
}

// A Batch is one sealed text.
type Batch struct {
	place  Place
	text   string
	causes int // how many batches were known when it was sealed
	shares map[int]bool
	known  bool
}

// A Checker keeps the first violation that it sees.
type Checker struct {
	cfg       Config
	coalition int
	violation *Violation

	byText   map[string]*Batch
	known    []*Batch   // in the order in which someone could first read them
	accepted [][]*Batch // by sender
	chosen   [][]string // by sender: what the first member to deliver each place showed

	delivered [][]uint64 // by member and sender
	caughtUp  []int      // by member: it has delivered all of known[:caughtUp]
}

// New returns a checker for a group that has yet to start.
func New(cfg Config) *Checker {
	n := len(cfg.Faulty)
	c := &Checker{
		cfg: cfg, byText: map[string]*Batch{},
		accepted: make([][]*Batch, n), chosen: make([][]string, n),
		delivered: make([][]uint64, n), caughtUp: make([]int, n),
	}
	for member, faulty := range cfg.Faulty {
		c.delivered[member] = make([]uint64, n)
		if faulty {
			c.coalition++
		}
	}
	return c
}

// Violation returns the first broken promise, or nil.
func (c *Checker) Violation() *Violation { return c.violation }

func (c *Checker) fail(p Promise, places []Place, format string, args ...any) {
	if c.violation == nil {
		c.violation = &Violation{p, fmt.Sprintf(format, args...), places}
	}
}

// Sealed notes that a member wrote a text, which must be unlike all others. All
// that anyone can read by now is a cause of it, whoever its author is.
func (c *Checker) Sealed(p Place, text string) *Batch {
	b := &Batch{place: p, text: text, causes: len(c.known), shares: map[int]bool{}}
	c.byText[text] = b
	return b
}

// Accepted notes that a correct member told its user that b is safe.
func (c *Checker) Accepted(b *Batch) {
	c.accepted[b.place.Sender] = append(c.accepted[b.place.Sender], b)
}

// Shared notes that a correct member's share of b left that member. It reports
// whether this is the share with which the coalition, adding its own, can read b.
func (c *Checker) Shared(member int, b *Batch) bool {
	if b.known {
		return false
	}
	b.shares[member] = true
	if len(b.shares)+c.coalition < c.cfg.Threshold {
		return false
	}
	c.learn(b)
	return true
}

func (c *Checker) learn(b *Batch) {
	if !b.known {
		b.known = true
		c.known = append(c.known, b)
	}
}

// Delivered notes that a correct member showed a text, or skipped a place as
// garbage if the text is empty.
func (c *Checker) Delivered(member int, p Place, text string) {
	if next := c.delivered[member][p.Sender] + 1; p.Number != next {
		c.fail(Integrity, []Place{p}, "member %d delivered %v when number %d was next", member, p, next)
		return
	}
	if uint64(len(c.chosen[p.Sender])) < p.Number {
		c.chosen[p.Sender] = append(c.chosen[p.Sender], text)
	}
	if other := c.chosen[p.Sender][p.Number-1]; other != text {
		c.fail(Agreement, []Place{p}, "member %d delivered %q in %v, where another delivered %q", member, text, p, other)
	}
	switch b := c.byText[text]; {
	case text == "" && c.cfg.Faulty[p.Sender]:
	case b == nil || b.place != p:
		c.fail(Integrity, []Place{p}, "member %d delivered %q in %v, for which it was not sealed", member, text, p)
	default:
		c.checkCauses(member, b)
		c.learn(b)
	}
	c.delivered[member][p.Sender]++
}

func (c *Checker) checkCauses(member int, b *Batch) {
	for ; !c.cfg.Unordered && c.caughtUp[member] < b.causes; c.caughtUp[member]++ {
		cause := c.known[c.caughtUp[member]].place
		if c.delivered[member][cause.Sender] < cause.Number {
			c.fail(Order, []Place{cause, b.place},
				"member %d delivered %v before %v, which could be read when %[2]v was sealed", member, b.place, cause)
			return
		}
	}
}

// Blamed notes that a correct member holds another to be faulty.
func (c *Checker) Blamed(member, accused int, p Place, reason string) {
	if !c.cfg.Faulty[accused] {
		c.fail(Blame, []Place{p}, "member %d blamed correct member %d over %v: %s", member, accused, p, reason)
	}
}

// Failed notes an error or a panic in a member that had no local cause for one.
func (c *Checker) Failed(err error) { c.fail(Soundness, nil, "%v", err) }

// Restarted takes what a correct member remembers after a crash: how many batches
// it has published, and how many of each sender's it has delivered.
func (c *Checker) Restarted(member int, published uint64, delivered []uint64) {
	if accepted := uint64(len(c.accepted[member])); published < accepted {
		c.fail(Durability, []Place{{member, accepted}}, "member %d accepted %d batches and remembers %d", member, accepted, published)
	}
	for sender, shown := range c.delivered[member] {
		if delivered[sender] != shown {
			c.fail(Durability, []Place{{sender, shown}},
				"member %d showed %d batches of member %d and remembers %d", member, shown, sender, delivered[sender])
		}
	}
}

// Quiet notes that the network has healed and nothing more will happen unasked.
// By then, all correct members must have delivered all that any of them accepted
// or delivered.
func (c *Checker) Quiet() {
	for sender, chosen := range c.chosen {
		for _, b := range c.accepted[sender] {
			if uint64(len(chosen)) < b.place.Number || chosen[b.place.Number-1] != b.text {
				c.fail(Progress, []Place{b.place}, "nobody delivers %q, which was accepted for %v", b.text, b.place)
			}
		}
		for member, faulty := range c.cfg.Faulty {
			if count := c.delivered[member][sender]; !faulty && count < uint64(len(chosen)) {
				p := Place{sender, count + 1}
				c.fail(Progress, []Place{p}, "member %d never delivers %v, which another has delivered", member, p)
			}
		}
	}
}
