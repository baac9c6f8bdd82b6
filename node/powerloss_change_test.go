package node_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

var homeCuts = flag.Int("homecuts", 0, "have TestPowerCutsDuringChanges run more groups, until it has cut the power this often")

// Half the groups begin as the kept homes of format 1, and half as four new ones.
func TestPowerCutsDuringChanges(t *testing.T) {
	t.Parallel()
	const atOnce, least = 4, 2
	var (
		count   = cutCount{byPhase: map[phase]int{}}
		begun   atomic.Uint64
		running sync.WaitGroup
	)
	for range atOnce {
		running.Go(func() {
			for i := begun.Add(1); !t.Failed() && (i <= least || count.total() < *homeCuts); i = begun.Add(1) {
				t.Run(fmt.Sprint("group ", i), func(t *testing.T) {
					s := &site{t: t, dir: t.TempDir(), rng: rand.New(rand.NewPCG(*powerSeed, i)), ledger: audit.New(0), count: &count, tripped: make(chan *seat, 1)}
					s.live(i%2 == 1)
				})
			}
		})
	}
	running.Wait()
	t.Logf("%d cuts took the power from %d machines, over %d changes; the first to go was %v", count.total(), count.machines, count.changes, count.byPhase)
	if count.total() == 0 || *homeCuts >= 500 && len(count.byPhase) < len(odds) {
		t.Error("some phases saw no cut")
	}
}

type cutCount struct {
	mu                sync.Mutex
	byPhase           map[phase]int
	machines, changes int
}

func (c *cutCount) total() (cuts int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.byPhase {
		cuts += n
	}
	return cuts
}

// A site is a group under load whose members change, while whole homes lose power.
type site struct {
	t      *testing.T
	dir    string
	rng    *rand.Rand
	ledger *audit.Ledger
	count  *cutCount
	seats  []*seat // of the present members, and of those that join or leave
	epoch  uint64
	homes  int // made so far

	// standIns has the auditor's payloads for the messages that the kept homes came with.
	standIns map[string][]byte
	quiet    atomic.Bool
	syncs    atomic.Uint64

	fuse    atomic.Pointer[[]*computer] // nil unless armed: those that go with the first
	armed   bool                        // the fuse is set, or has blown unnoticed
	tripped chan *seat
}

func (s *site) live(migrating bool) {
	s.t.Cleanup(func() {
		for _, m := range s.seats {
			s.powerOff(m)
		}
	})
	replace, renewKey, shrink := func() { s.change(1, 1) }, func() { s.change(0, 0) }, func() { s.change(0, 1) }
	// A group has one rejoin, as a second would have to wait for minutes.
	further := []func(){s.rejoin, replace}
	s.rng.Shuffle(len(further), func(i, j int) { further[i], further[j] = further[j], further[i] })
	if migrating {
		s.migrate()
		s.change(2, 0)
	} else {
		s.found(4)
		further[0]()
		further[1]()
		further = []func(){renewKey, shrink}
	}
	for _, change := range further {
		if s.count.total() < *homeCuts {
			change()
		}
	}
	s.audit()
}

func (s *site) found(size int) {
	_, err := home.Testnet(s.dir, size, 0)
	noError(s.t, err)
	for range size {
		s.boot(s.addSeat())
	}
	s.endure("all have started", s.isSettled)
}

// addSeat takes up the home with the next name.
func (s *site) addSeat() *seat {
	m := &seat{number: s.ledger.Join()}
	m.dir, s.homes = s.homeOf(m.number), m.number+1
	id, err := home.ReadIdentity(m.dir)
	noError(s.t, err)
	m.id, s.seats = id, append(s.seats, m)
	return m
}

func (s *site) homeOf(number int) string { return filepath.Join(s.dir, fmt.Sprint("node", number+1)) }

func numberOf(name string) int { return int(name[len("node")] - '1') }

func (s *site) migrate() {
	noError(s.t, os.CopyFS(s.dir, os.DirFS("testdata/homes/v1")))
	for range 2 {
		s.addSeat().migrating.Store(true)
	}
	s.standIns = map[string][]byte{}
	var seqs [2]uint64
	for _, line := range slices.Concat(keptHistory, keptOpen) {
		sender := numberOf(line)
		attempt, payloads := s.ledger.Attempt(sender, 1, 0)
		seqs[sender]++
		attempt.Accepted(seqs[sender])
		s.standIns[line] = payloads[0]
	}
	s.arm() // which takes no other machine along, as none is on yet
	for _, m := range s.seats {
		s.boot(m)
	}
	s.endure("both have migrated", s.isSettled)
}

// change is approved by no more members than it needs, and by each only until it is told
// that this is on disk. So a lost approval is not made up for.
func (s *site) change(joining, leaving int) {
	old := slices.Clone(s.seats)
	proposer := old[0].computer.node.Load()
	var add []keys.Member
	for range joining {
		dir := s.homeOf(s.homes)
		member, err := node.Init(dir, filepath.Base(dir))
		noError(s.t, err)
		add = append(add, member)
		s.addSeat().newcomer.Store(true)
	}
	var remove []string
	for _, i := range s.rng.Perm(len(old))[:leaving] {
		old[i].leaving.Store(true)
		remove = append(remove, old[i].id.Name())
	}
	next, err := proposer.Successor(add, remove...)
	noError(s.t, err)
	file := filepath.Join(s.dir, next.Fingerprint()+".toml")
	noError(s.t, os.WriteFile(file, next.Marshal(), 0o600))
	for _, m := range s.seats[len(old):] {
		m.options = []node.Option{node.WithJoin(file)}
		s.boot(m)
	}
	for _, i := range s.rng.Perm(len(old))[:next.Predecessor().Threshold()] {
		old[i].toApprove.Store(next)
	}
	s.awaitEpoch(fmt.Sprintf("%d have joined and %d left", joining, leaving))
	for _, m := range old {
		if m.leaving.Load() {
			s.seeOff(m)
		}
	}
}

func (s *site) seeOff(m *seat) {
	state, summary := m.computer.node.Load().Standing()
	waitFor(s.t, "the leaver has shown all", func() bool { return s.ledger.Next(m.number) > summary.Delivered })
	s.powerOff(m)
	s.ledger.Leave(m.number)
	s.ledger.LastSeq(m.number, state.LastSeq())
	s.seats = slices.DeleteFunc(s.seats, func(other *seat) bool { return other == m })
}

func (s *site) rejoin() {
	m := s.seats[s.rng.IntN(len(s.seats))]
	s.powerOff(m)
	s.ledger.LoseDisk(m.number)
	m.toApprove.Store(nil)
	m.approved.Store(nil)
	m.lost.Store(true)
	m.newcomer.Store(true)
	s.arm()
	s.boot(m)
	s.awaitEpoch(m.id.Name() + " has rejoined")
}

func (s *site) awaitEpoch(what string) {
	s.epoch++
	s.endure(what, s.isSettled)
	s.count.mu.Lock()
	defer s.count.mu.Unlock()
	s.count.changes++
}

// isSettled reports whether the last change has left nothing to be done anywhere.
func (s *site) isSettled() bool {
	return !slices.ContainsFunc(s.seats, func(m *seat) bool {
		n := m.computer.node.Load()
		if n == nil {
			return true
		}
		state, summary := n.Standing()
		if m.leaving.Load() {
			return !state.Released
		}
		return state.Group.Epoch() != s.epoch || summary.Copying || len(state.Store.Kept()) > 0
	})
}

// arm has the next cut take one machine, several or all.
func (s *site) arm() {
	var along []*computer
	percent := []int{0, 0, 40, 100}[s.rng.IntN(4)]
	for _, m := range s.seats {
		if m.computer != nil && s.rng.IntN(100) < percent {
			along = append(along, m.computer)
		}
	}
	s.fuse.Store(&along)
	s.armed = true
}

// endure lets the power fail, and brings it back, until the group has got somewhere.
func (s *site) endure(what string, reached func() bool) {
	for stuck := time.Now().Add(5 * time.Minute); ; time.Sleep(2 * time.Millisecond) {
		if !s.armed {
			s.arm()
		}
		select {
		case first := <-s.tripped:
			s.armed = false
			s.restore(first)
		default:
		}
		s.requireSound()
		if s.armed && reached() && s.fuse.Swap(nil) != nil {
			s.armed = false
			return
		}
		if time.Now().After(stuck) {
			s.t.Fatalf("stuck before %s, in epoch %d:%s", what, s.epoch, s.describe())
		}
	}
}

func (s *site) restore(first *seat) {
	// The nodes run on meanwhile, but each sync hangs. Whatever they still send, show or
	// confirm must therefore be on the disks as they are now.
	time.Sleep(time.Duration(s.rng.IntN(10)) * time.Millisecond)
	victims := slices.DeleteFunc(slices.Clone(s.seats), func(m *seat) bool { return !m.computer.disk.IsCut() })
	s.count.mu.Lock()
	s.count.byPhase[first.computer.cutIn]++
	s.count.machines += len(victims)
	s.count.mu.Unlock()
	for _, m := range victims {
		s.powerOff(m)
		noError(s.t, m.examine())
	}
	s.arm()
	for _, m := range victims {
		s.boot(m)
	}
}

func (s *site) requireSound() {
	noError(s.t, s.ledger.Err())
	for _, m := range s.seats {
		if n := m.computer.node.Load(); n != nil && n.Err() != nil {
			s.t.Fatalf("%s has stopped: %v", m.id.Name(), n.Err())
		}
	}
	if s.t.Failed() {
		s.t.FailNow()
	}
}

func (s *site) describe() string {
	s.fuse.Store(nil) // Status waits for the disk
	var text strings.Builder
	for _, m := range s.seats {
		fmt.Fprintf(&text, "\n%s, %s: ", m.id.Name(), m.phase(m.computer))
		if n := m.computer.node.Load(); n != nil && !m.computer.disk.IsCut() {
			fmt.Fprintf(&text, "%+v", n.Status())
		}
	}
	return text.String()
}

func (s *site) audit() {
	s.quiet.Store(true)
	waitFor(s.t, "the publishers have ended", func() bool {
		return !slices.ContainsFunc(s.seats, func(m *seat) bool { return !m.computer.published.Load() })
	})
	waitFor(s.t, "all is delivered and shown", func() bool {
		s.requireSound()
		var most uint64
		for _, m := range s.seats {
			status := m.computer.node.Load().Status()
			if status.Pending > 0 {
				return false
			}
			most = max(most, status.Delivered)
		}
		return !slices.ContainsFunc(s.seats, func(m *seat) bool { return s.ledger.Next(m.number) <= most })
	})
	for _, m := range s.seats {
		s.ledger.Epochs(m.number, auditedEpochs(m.computer.node.Load()))
	}
	totals, err := s.ledger.Check()
	if err != nil || totals.Accepted == 0 {
		s.t.Fatalf("%v: %v", totals, err)
	}
	s.t.Log(totals)
}

func auditedEpochs(n *node.Node) (epochs []audit.Epoch) {
	for _, e := range n.Epochs() {
		epoch := audit.Epoch{FirstIndex: e.FirstIndex}
		for _, m := range e.Members {
			epoch.Members = append(epoch.Members, numberOf(m.Name))
		}
		epochs = append(epochs, epoch)
	}
	return epochs
}
