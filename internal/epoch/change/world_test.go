package change

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

// A world is a group of machines that exchange encoded notices, with real signatures and a fake clock. It
// makes a successor's key as soon as all the successor's members are in the ceremony. The test decides when
// an epoch's closing ends. Each node's name is one letter, so "abc" means three nodes.
type world struct {
	testing.TB
	now   time.Time
	codec Codec
	first *keys.Group
	nodes map[rune]*node

	old        string // the nodes that the others take for a release without the total order
	withholder rune   // if not zero, this node signs last and withholds the certificate
	dealt      map[keys.GroupID]*keys.Certificate
}

type node struct {
	*Machine
	identity *keys.Identity
	manual   bool // auto_rejoin is false
	position Position
	stored   []byte // its encoded SavedState
	plan     Plan

	offline bool
	told    map[peer.ID][]byte // the last notice from each peer
}

func newWorld(t testing.TB, names string) *world {
	w := &world{TB: t, now: time.Unix(1e9, 0), nodes: map[rune]*node{}, dealt: map[keys.GroupID]*keys.Certificate{}}
	w.first = must(keys.NewGroup("test", w.members(names)))
	for _, n := range w.each(names) {
		n.position = Position{Group: w.first, Membership: membership.New(w.first), Current: true}
	}
	w.restart(names)
	return w
}

func (w *world) node(name rune) *node {
	if w.nodes[name] == nil {
		w.nodes[name] = &node{identity: must(keys.NewIdentity(string(name))), offline: true}
	}
	return w.nodes[name]
}

func (w *world) each(names string) (nodes []*node) {
	for _, name := range names {
		nodes = append(nodes, w.node(name))
	}
	return nodes
}

func (w *world) id(name rune) peer.ID { return w.node(name).identity.ID() }

func (w *world) members(names string) (members []keys.Member) {
	for _, name := range names {
		members = append(members, keys.Member{Name: string(name), ID: w.id(name)})
	}
	return members
}

// propose returns a successor of node a's epoch, with the named members.
func (w *world) propose(names string) *keys.Group {
	return must(w.node('a').position.Group.Successor(w.members(names)))
}

func (w *world) approve(names string, g *keys.Group) {
	w.Helper()
	for _, n := range w.each(names) {
		if err := n.Approve(w.now, g); err != nil {
			w.Fatal(err)
		}
	}
	w.run()
}

// restart leaves the nodes with only what they have stored.
func (w *world) restart(names string) {
	for _, n := range w.each(names) {
		w.boot(n)
	}
	w.run()
}

func (w *world) boot(n *node) {
	var saved *SavedState
	if n.stored != nil {
		saved = must(w.codec.DecodeSavedState(n.stored))
	}
	confirm := func(id keys.GroupID) Confirmation { return Confirm(n.identity, id) }
	lacksOrder := func(id peer.ID) bool {
		return strings.ContainsFunc(w.old, func(name rune) bool { return w.id(name) == id })
	}
	n.Machine = New(Config{Self: n.identity.ID(), Confirm: confirm, LacksOrder: lacksOrder, AutoRejoin: !n.manual}, saved)
	n.SetPosition(w.now, n.position)
	n.offline, n.told = false, map[peer.ID][]byte{}
}

func (w *world) join(name rune, g *keys.Group) {
	n := w.node(name)
	n.position, n.stored = Position{Group: g.Predecessor()}, nil
	w.boot(n)
	n.Offer(g)
	w.run()
}

func (w *world) rejoin(name rune) {
	n := w.node(name)
	n.position, n.stored = Position{Group: n.position.Group, Marked: true}, nil
	w.restart(string(name))
}

func (w *world) switchOff(names string) {
	for _, gone := range w.each(names) {
		gone.offline = true
		for _, n := range w.online {
			n.Lose(w.now, gone.identity.ID())
			delete(n.told, gone.identity.ID())
		}
	}
	w.run()
}

func (w *world) move(names string, edit func(*Position)) {
	for _, n := range w.each(names) {
		edit(&n.position)
		n.SetPosition(w.now, n.position)
	}
	w.run()
}

// finish ends the closing at those nodes.
func (w *world) finish(names string, winner *keys.Group) {
	w.move(names, func(at *Position) { at.Winner = winner.ID() })
}

// change takes the members in old through a whole change, to an epoch with the members in next.
func (w *world) change(old, next string) *keys.Group {
	w.Helper()
	g := w.propose(next)
	for _, name := range next {
		if w.node(name).Machine == nil {
			w.join(name, g)
		}
	}
	w.approve(old, g)
	w.finish(old, g)
	return g
}

func (w *world) wait(d time.Duration) {
	w.now = w.now.Add(d)
	w.run()
}

// lie delivers a made-up notice from a node that is switched off to the named nodes.
func (w *world) lie(liar rune, names string, notice Notice) {
	for _, n := range w.each(names) {
		n.Hear(w.id(liar), must(w.codec.DecodeNotice(w.id(liar), w.codec.EncodeNotice(notice))))
	}
	w.run()
}

func (w *world) online(yield func(rune, *node) bool) {
	for _, name := range slices.Sorted(maps.Keys(w.nodes)) {
		if n := w.nodes[name]; !n.offline && !yield(name, n) {
			return
		}
	}
}

// run steps the nodes and exchanges their notices until no notice changes any more.
func (w *world) run() {
	for moved := true; moved; {
		for _, n := range w.online {
			w.step(n)
		}
		moved = w.exchange() || w.holdCeremony()
	}
}

func (w *world) step(n *node) {
	n.plan = n.Step(w.now)
	if n.plan.SavedState != nil {
		n.stored = w.codec.EncodeSavedState(n.plan.SavedState)
	}
	start := n.plan.Start
	if start == nil {
		return
	}
	next := Position{Group: start.Group, Membership: start.Outcome, Copying: true, Current: true}
	if c := n.position.Membership; c != nil {
		next.Membership, next.Copying = c.Next(sevenMore(c), start.Group), n.position.Copying
	}
	if !lists(start.Group, n.identity.ID()) {
		next.Group = n.position.Group
	}
	n.position = next
	n.SetPosition(w.now, next)
	w.step(n)
}

// sevenMore has each member send seven messages in each epoch.
func sevenMore(c *membership.History) (seqs []uint64) {
	for _, author := range c.Epochs[c.Latest()].Authors {
		seqs = append(seqs, c.Seqs()[author]+7)
	}
	return seqs
}

func (w *world) exchange() (moved bool) {
	contacts, outbox := map[*node]map[peer.ID]Contact{}, map[[2]*node][]byte{}
	for _, n := range w.online {
		contacts[n] = n.Contacts()
	}
	for from := range contacts {
		for to := range contacts {
			there, allowed := contacts[from][to.identity.ID()]
			back, admitted := contacts[to][from.identity.ID()]
			if allowed && admitted && (there.Seek || back.Seek) {
				outbox[[2]*node{from, to}] = w.codec.EncodeNotice(from.NoticeFor(to.identity.ID()))
			}
		}
	}
	for pair, data := range outbox {
		if from, to := pair[0].identity.ID(), pair[1]; !bytes.Equal(data, to.told[from]) {
			to.told[from], moved = data, true
			to.Hear(from, must(w.codec.DecodeNotice(from, data)))
		}
	}
	return moved
}

// holdCeremony gives the certificate to one member, which must pass it on.
func (w *world) holdCeremony() (held bool) {
	for _, last := range w.online {
		g := last.plan.Ceremony
		if g == nil || w.dealt[g.ID()] != nil {
			continue
		}
		present := w.where(func(n *node) bool { return isSame(n.plan.Ceremony, g) })
		if len(present) == g.Size() {
			if cert := w.deal(g); w.withholder == 0 {
				last.Certify(g.ID(), cert)
			}
			return true
		}
	}
	return false
}

func (w *world) deal(g *keys.Group) *keys.Certificate {
	var identities []*keys.Identity
	for _, m := range g.Members() {
		identities = append(identities, w.node(rune(m.Name[0])).identity)
	}
	cert, _, err := keys.Deal(g, identities)
	w.dealt[g.ID()] = must(cert, err)
	return cert
}

func (w *world) where(holds func(*node) bool) (names string) {
	for name, n := range w.online {
		if holds(n) {
			names += string(name)
		}
	}
	return names
}

// A state is something that may be true of a node.
type state struct {
	name  string
	holds func(*node) bool
}

// expect fails the test unless the named nodes are exactly the online nodes that are in that state.
func (w *world) expect(names string, s state) {
	w.Helper()
	if got := w.where(s.holds); got != names {
		w.Fatalf("%s: got %q, want %q", s.name, got, names)
	}
}

func backing(g *keys.Group) state {
	return state{"backing", func(n *node) bool { return isSame(n.NoticeFor(n.identity.ID()).Backs, g) }}
}

func inCeremony(g *keys.Group) state {
	return state{"in the ceremony", func(n *node) bool { return isSame(n.plan.Ceremony, g) }}
}

func confirming(g *keys.Group) state {
	return state{"confirming", func(n *node) bool {
		return slices.ContainsFunc(n.NoticeFor(n.identity.ID()).Confirmations, func(c Confirmation) bool { return c.Successor == g.ID() })
	}}
}

func holdingApprovalCert(g *keys.Group) state {
	return state{"holding the approval certificate", func(n *node) bool { return slices.Contains(n.plan.ApprovalCerts, g.ID()) }}
}

func started(g *keys.Group) state {
	return state{"started", func(n *node) bool { return n.position.Membership != nil && isSame(n.position.Group, g) }}
}

func serving(epoch uint64) state {
	return state{"serving the ended epoch", func(n *node) bool { return slices.Contains(n.plan.Unsettled, epoch) }}
}

var (
	released = state{"released", func(n *node) bool { return n.View(time.Time{}).Released }}
	stopped  = state{"stopped", func(n *node) bool { return n.plan.Stop != nil }}
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func errorOf[T any](_ T, err error) error { return err }

func wantError(t testing.TB, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got error %v, want one with %q", err, words)
	}
}
