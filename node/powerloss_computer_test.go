package node_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A seat is one member of a site, with what its operator remembers through any cut.
type seat struct {
	number   int
	dir      string
	id       *keys.Identity
	options  []node.Option
	computer *computer // nil while off

	migrating atomic.Bool // until its first Open returns
	lost      atomic.Bool // until Rejoin returns
	newcomer  atomic.Bool // until its first Open returns
	leaving   atomic.Bool

	toApprove, approved atomic.Pointer[keys.Group]
}

// A computer is a seat from power on to power off.
type computer struct {
	disk  *storetest.Home
	host  host.Host
	node  atomic.Pointer[node.Node] // nil until Open returns
	cutIn phase

	// ctx ends before the disk lets go, so nothing that is learnt after that counts.
	ctx       context.Context
	silence   context.CancelFunc
	running   sync.WaitGroup
	published atomic.Bool // and will no more
}

type phase string

const (
	phaseMigrating phase = "migrating"
	phaseAside     phase = "setting aside"
	phaseWaiting   phase = "waiting to join"
	phaseRejoining phase = "waiting to rejoin"
	phaseCopying   phase = "copying"
	phaseClosing   phase = "closing"
	phaseLeaving   phase = "leaving"
	phaseStaying   phase = "staying"
)

// odds has, for the store and for the other files, one in how many starts and ends of a
// sync lose the power. They are short where a phase has few syncs.
var odds = map[phase]struct{ store, other int }{
	phaseMigrating: {12, 12},
	phaseAside:     {10, 10},
	phaseWaiting:   {60, 40},
	phaseRejoining: {60, 40},
	phaseCopying:   {20, 20},
	phaseClosing:   {150, 40},
	phaseLeaving:   {400, 25},
	phaseStaying:   {4000, 80},
}

func (m *seat) phase(c *computer) phase {
	n := c.node.Load()
	switch {
	case m.migrating.Load():
		return phaseMigrating
	case m.lost.Load():
		return phaseAside
	case m.leaving.Load():
		return phaseLeaving
	case n == nil && home.IsMarked(m.dir):
		return phaseRejoining
	case n == nil && m.newcomer.Load():
		return phaseWaiting
	case n == nil:
		return phaseStaying
	}
	state, summary := n.Standing()
	if summary.Copying {
		return phaseCopying
	}
	if slices.ContainsFunc(state.Proposals, func(p change.Proposal) bool { return p.Mandate }) {
		return phaseClosing
	}
	return phaseStaying
}

// step may blow the fuse, in the midst of one of c's syncs.
func (s *site) step(m *seat, c *computer, path string) {
	now := m.phase(c)
	chance := odds[now].other
	if strings.HasPrefix(path, home.DataDir) {
		chance = odds[now].store
	}
	// Many goroutines sync at once, so each draw has a generator of its own.
	if rand.New(rand.NewPCG(*powerSeed, s.syncs.Add(1))).IntN(chance) > 0 {
		return
	}
	along := s.fuse.Swap(nil)
	if along == nil {
		return
	}
	for _, victim := range append(*along, c) {
		victim.disk.Cut()
	}
	c.cutIn = now
	s.tripped <- m
}

// boot gives the node a host of ours, which can be silenced even while Open waits.
func (s *site) boot(m *seat) {
	c := new(computer)
	c.ctx, c.silence = context.WithCancel(context.Background())
	c.disk = storetest.NewHome(s.t, m.dir, func(path string) { s.step(m, c, path) })
	c.host = newHost(s.t, libp2p.Identity(m.id.PrivKey()), onLoopback, libp2p.ResourceManager(new(network.NullResourceManager)))
	for _, other := range s.seats {
		if other.computer != nil {
			introduce(c.host, other.computer.host)
			introduce(other.computer.host, c.host)
		}
	}
	m.computer = c
	rng := rand.New(rand.NewPCG(s.rng.Uint64(), 0))
	c.running.Go(func() {
		if err := s.operate(m, c, rng); err != nil && c.ctx.Err() == nil {
			s.t.Errorf("%s: %v", m.id.Name(), err)
		}
	})
}

func introduce(to, h host.Host) {
	to.Peerstore().ClearAddrs(h.ID())
	to.Peerstore().AddAddrs(h.ID(), h.Addrs(), peerstore.PermanentAddrTTL)
}

func (s *site) powerOff(m *seat) {
	c := m.computer
	if c == nil {
		return
	}
	m.computer = nil
	c.disk.Cut()
	c.silence()
	_ = c.host.Close() // the node's streams are ended either way
	c.disk.PowerOff([]int{0, 0, 30, 70, 100}[s.rng.IntN(5)], s.rng, func() {
		c.running.Wait()
		if n := c.node.Load(); n != nil {
			if err := n.Close(); err != nil {
				s.t.Error(err)
			}
			requireNoBlame(s.t, n)
		}
	})
}

// operate does what an operator and an application would, from power on.
func (s *site) operate(m *seat, c *computer, rng *rand.Rand) error {
	if m.lost.Load() {
		if _, err := node.Rejoin(m.dir, ""); err != nil || c.ctx.Err() != nil {
			return err
		}
		m.lost.Store(false)
	}
	n, err := node.Open(c.ctx, m.dir, append(m.options, node.WithHost(c.host), node.WithStoreFS(c.disk.FS()))...)
	if err != nil {
		return err
	}
	c.node.Store(n)
	if c.ctx.Err() != nil {
		return nil
	}
	m.migrating.Store(false)
	m.newcomer.Store(false)
	if _, summary := n.Standing(); c.ctx.Err() == nil {
		s.ledger.Holds(m.number, 1, summary.Delivered)
	}
	c.running.Go(func() { s.read(c.ctx, m, n) })
	c.running.Go(func() {
		s.publish(c.ctx, m, n, rng)
		c.published.Store(true)
	})
	return m.approve(c.ctx, n)
}

func (m *seat) approve(ctx context.Context, n *node.Node) error {
	for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		next := m.toApprove.Load()
		if next == m.approved.Load() {
			continue
		}
		if err := n.Approve(ctx, next); err != nil && !errors.Is(err, node.ErrLeft) {
			return err
		}
		if ctx.Err() == nil {
			m.approved.Store(next)
		}
	}
	return nil
}

func (s *site) publish(ctx context.Context, m *seat, n *node.Node, rng *rand.Rand) {
	for ; !s.quiet.Load(); pause(ctx, n, rng) {
		count, size := 1+rng.IntN(4), rng.IntN(1<<10)
		if rng.IntN(12) == 0 {
			count, size = 1, 33<<10 // for a segment file
		}
		attempt, payloads := s.ledger.Attempt(m.number, count, size)
		first, err := n.PublishBatch(ctx, payloads)
		if err != nil && !errors.Is(err, node.ErrUnknownOutcome) {
			attempt.Refused()
		}
		if err != nil || ctx.Err() != nil {
			return
		}
		attempt.Accepted(first)
		if rng.IntN(2) == 0 && n.AwaitDelivery(ctx, first) != nil {
			return
		}
	}
}

// pause keeps the history short, but has batches under way when the members stop.
func pause(ctx context.Context, n *node.Node, rng *rand.Rand) {
	for range rng.IntN(40) {
		state, _ := n.Standing()
		if task.Sleep(ctx, 10*time.Millisecond) != nil || slices.ContainsFunc(state.Proposals, func(p change.Proposal) bool { return p.Certified }) {
			return
		}
	}
}

// read goes over the whole history at each start, which shows whether any of it has moved.
func (s *site) read(ctx context.Context, m *seat, n *node.Node) {
	for message, err := range n.Messages(ctx, 1) {
		if ctx.Err() != nil || errors.Is(err, node.ErrLeft) {
			return
		}
		if err != nil {
			s.t.Errorf("reading at %s: %v", m.id.Name(), err)
			return
		}
		if standIn, kept := s.standIns[message.Name+": "+string(message.Data)]; kept {
			message.Data = standIn
		}
		s.ledger.Show(m.number, audit.Message{Index: message.Index, Sender: numberOf(message.Name), Seq: message.Seq, Data: message.Data})
	}
}

// examine looks at a home as a cut has left it, before a node could mend anything.
func (m *seat) examine() error {
	ring, err := home.ReadKeyring(m.dir)
	switch {
	case errors.Is(err, home.ErrNotJoined):
		return nil // if it should have a key, Open will say so
	case err != nil:
		return fmt.Errorf("mixed key files: %w", err)
	case m.lost.Load():
		return nil
	}
	data, err := store.Open(store.Options{Dir: filepath.Join(m.dir, home.DataDir), Group: ring.Group(), Member: m.id.ID(), ReadOnly: true})
	if errors.Is(err, store.ErrMissing) && ring.Group().Epoch() == 0 {
		return nil
	} else if err != nil {
		return err
	}
	defer data.Close()
	c := data.Chronicle()
	if !c.Holds(ring.Group()) {
		return fmt.Errorf("%s has keys that are ahead of its store", m.id.Name())
	}
	for _, ended := range data.Kept() {
		if _, err := home.ReadEpoch(m.dir, ended); err != nil && c.Lists(ended+1, m.id.ID()) {
			return fmt.Errorf("the keys of an ended epoch are lost: %w", err)
		}
	}
	if next := m.approved.Load(); next != nil && c.Latest() < next.Epoch() {
		return m.checkApproval(next)
	}
	return nil
}

func (m *seat) checkApproval(next *keys.Group) error {
	data, err := os.ReadFile(filepath.Join(m.dir, home.ChangesFile))
	var ledger *change.Ledger
	if err == nil {
		ledger, err = new(change.Codec).DecodeLedger(data)
	}
	if err != nil {
		return fmt.Errorf("an approval is forgotten: %w", err)
	}
	if _, known := ledger.Proof(next.ID()); !known && !ledger.Dismissed() {
		return fmt.Errorf("an approval is forgotten by %s", m.id.Name())
	}
	return nil
}
