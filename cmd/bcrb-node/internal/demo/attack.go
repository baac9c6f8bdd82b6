package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/node"
)

// MinAttackSize is the smallest group that tolerates a faulty member.
const MinAttackSize = 4

// An attack is one of the scenarios in attack_scenarios.go.
type attack struct {
	name string
	run  func(*attackRun, context.Context) error
}

// Attacks returns the names that RunAttack takes.
func Attacks() []string {
	var names []string
	for _, a := range attacks {
		names = append(names, a.name)
	}
	return names
}

// RunAttack starts the group g, whose last member misbehaves in the named way. It writes to out what that
// member tried and what the others saw. It fails if the attack never got under way, or if a promise was
// broken. The caller closes the group.
func RunAttack(ctx context.Context, g *localgroup.Group, name string, out io.Writer) (err error) {
	i := slices.Index(Attacks(), name)
	if i < 0 {
		return fmt.Errorf("no attack is called %q; choose from %s", name, strings.Join(Attacks(), ", "))
	}
	if g.Size() < MinAttackSize {
		return fmt.Errorf("a group of %d tolerates no fault; an attack needs at least %d members", g.Size(), MinAttackSize)
	}
	first, err := home.ReadGroup(g.Home(0))
	if err != nil {
		return err
	}
	limit := timeoutFor(g.Size())
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("the demo did not finish in %v", limit))
	defer cancel()

	s := newAttackRun(g, out)
	s.ordered = first.Ordered()
	defer func() { err = errors.Join(err, s.close(ctx)) }()
	if err := attacks[i].run(s, ctx); err != nil {
		return err
	}
	return s.check(ctx)
}

// An attackRun is a group with one faulty member, the attacker, which has the highest number. The f members
// numbered just below the attacker are its victims. All other members are bystanders. The bystanders are one
// short of a quorum, so they cannot deliver a message by themselves.
type attackRun struct {
	group    *localgroup.Group
	recorder *recorder
	out      io.Writer
	ordered  bool // the group has a total order

	attacker     *adversary.Member
	attackerName string
	correct      []int
	bystanders   []int
	victims      []int
	gates        map[int]*gate.Host // each victim's host, in a scenario that delays what the victims receive
	sharedEarly  atomic.Bool        // the attacker has seen a decryption share that a total order forbids

	// said lists the attacker's messages that the correct members must deliver. They must deliver no other
	// message from the attacker.
	said []string
	// verdict, if set, checks and reports one more thing about the histories.
	verdict func(histories [][]node.Message) error
}

func newAttackRun(g *localgroup.Group, out io.Writer) *attackRun {
	last := g.Size() - 1
	s := &attackRun{group: g, recorder: newRecorder(g), out: out, attackerName: g.Name(last)}
	s.recorder.auditor.Faulty(last)
	for i := range last {
		s.correct = append(s.correct, i)
	}
	split := last - last/3
	s.bystanders, s.victims = s.correct[:split], s.correct[split:]
	return s
}

// close stops the attacker. It leaves the correct members running, but any victim that runs on a host from
// gateVictims is restarted on an ordinary host.
func (s *attackRun) close(ctx context.Context) (err error) {
	for i, gates := range s.gates {
		err = errors.Join(err, s.group.Stop(i), gates.Close())
		if err == nil && ctx.Err() == nil {
			_, err = s.group.Start(ctx, i)
		}
	}
	if s.attacker != nil {
		err = errors.Join(err, s.attacker.Close())
	}
	return err
}

// gateVictims gives each victim a host whose streams the scenario can block. Call it before the victims
// start.
func (s *attackRun) gateVictims() error {
	s.gates = map[int]*gate.Host{}
	for _, i := range s.victims {
		gates, err := gate.NewHost(s.group.Home(i))
		if err != nil {
			return err
		}
		s.gates[i] = gates
	}
	return nil
}

func (s *attackRun) tell(format string, args ...any) { fmt.Fprintf(s.out, "  "+format+"\n", args...) }

func (s *attackRun) names(members []int) (names []string) {
	for _, i := range members {
		names = append(names, s.group.Name(i))
	}
	return names
}

func (s *attackRun) list(members []int) string { return strings.Join(s.names(members), ", ") }

// primer is printed before each attack. It explains the words that the demo's output uses.
const primer = `A sender encrypts its messages as a batch, and offers that for its next numbered slot.
The members vote on which batch fills the slot. Only then does each release its share
of the batch's key, and it takes the shares of over two thirds of them to decrypt it.`

// orderedPrimer takes the place of primer in an ordered group.
const orderedPrimer = `A sender encrypts its messages as a batch, and offers that for its next numbered slot.
The members vote on which batch fills the slot, and then agree on the batch's place in
the total order. Only then does each release its share of the batch's key, and it takes
the shares of over two thirds of them to decrypt it.`

// begin prints the attacker's plan, and starts the attacker and the given correct members.
func (s *attackRun) begin(ctx context.Context, plan string, b adversary.Behaviour, members []int) (err error) {
	words := primer
	if s.ordered {
		words = orderedPrimer
	}
	fmt.Fprintf(s.out, "%s\n\nIn this group of %d on loopback, %s misbehaves:\n%s\n\n", words, s.group.Size(), s.attackerName, plan)
	if s.attacker, err = adversary.Start(s.group.Home(s.group.Size()-1), b); err != nil {
		return err
	}
	if len(members) < len(s.correct) {
		s.tell("-- slow to connect: %s --", s.list(s.victims))
	}
	return s.start(ctx, members)
}

func (s *attackRun) start(ctx context.Context, members []int) error {
	for _, i := range members {
		opts := []node.Option{node.WithPeers(s.attacker.Addr())}
		if gates := s.gates[i]; gates != nil {
			opts = append(opts, node.WithHost(gates))
		}
		if _, err := s.group.Start(ctx, i, opts...); err != nil {
			return err
		}
	}
	return s.until(ctx, "the members did not connect", s.everywhere(func(status node.Status) bool {
		online := 0
		for _, m := range status.Members {
			if m.Online {
				online++
			}
		}
		return status.Ready && online > len(s.group.Running())
	}))
}

func (s *attackRun) victimsArrive(ctx context.Context) error {
	s.tell("-- now connected: %s --", s.list(s.victims))
	return s.start(ctx, s.victims)
}

func (s *attackRun) say(ctx context.Context, i int, text string) error {
	s.tell("%s publishes %q", s.group.Name(i), text)
	return s.recorder.publish(ctx, i, text)
}

// attackerPublishes makes the attacker publish text, and waits until every correct member has delivered it.
func (s *attackRun) attackerPublishes(ctx context.Context, text string) error {
	s.tell("%s publishes %q", s.attackerName, text)
	if err := s.attacker.Publish(ctx, []byte(text)); err != nil {
		return err
	}
	s.said = append(s.said, text)
	return s.awaitSaid(ctx)
}

func (s *attackRun) awaitSaid(ctx context.Context) error {
	return s.until(ctx, "not all delivered what "+s.attackerName+" published", s.everywhere(func(status node.Status) bool {
		return s.attackerStatus(status).Delivered >= uint64(len(s.said))
	}))
}

func (s *attackRun) attackerStatus(status node.Status) node.MemberStatus {
	return status.Members[slices.IndexFunc(status.Members, func(m node.MemberStatus) bool { return m.Name == s.attackerName })]
}

// everywhere returns a function that reports whether the status of every running member passes the test holds.
func (s *attackRun) everywhere(holds func(node.Status) bool) func() bool {
	return func() bool {
		return !slices.ContainsFunc(s.group.Running(), func(n *node.Node) bool { return !holds(n.Status()) })
	}
}

// until waits until holds returns true. If ctx ends first, it returns an error that begins with the text in
// the parameter otherwise. It also fails if a correct member stops.
func (s *attackRun) until(ctx context.Context, otherwise string, holds func() bool) error {
	tick := time.NewTicker(10 * time.Millisecond)
	defer tick.Stop()
	for !holds() {
		for _, n := range s.group.Running() {
			if err := n.Err(); err != nil {
				return fmt.Errorf("%s stopped: %w", n.Status().Name, err)
			}
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return fmt.Errorf("%s: %w", otherwise, context.Cause(ctx))
		}
	}
	return nil
}

const notUnderWay = "the attack never got under way"

// awaitCaught waits until every running member has counted at least count faults by the attacker.
func (s *attackRun) awaitCaught(ctx context.Context, count uint64) error {
	return s.until(ctx, notUnderWay+", or went unnoticed", s.everywhere(func(status node.Status) bool {
		return s.attackerStatus(status).Faults >= count
	}))
}

func (s *attackRun) check(ctx context.Context) error {
	if s.attacker.Score().Tried == 0 {
		return errors.New(notUnderWay)
	}
	if err := s.say(ctx, 1, "Still here, and still in step."); err != nil {
		return err
	}
	if err := s.awaitSaid(ctx); err != nil {
		return err
	}
	histories, err := s.recorder.awaitAll(ctx)
	if err != nil {
		return err
	}
	s.writeViews(histories)
	fmt.Fprintln(s.out, "\nChecked against those histories:")
	err = errors.Join(s.recorder.report(s.out, histories),
		writeCheck(s.out, "containment", "from "+s.attackerName+" came only what it properly published", s.checkSaid(histories)),
		writeCheck(s.out, "blame", "no correct member was counted faulty", s.checkBlame()))
	if s.verdict != nil {
		err = errors.Join(err, s.verdict(histories))
	}
	return err
}

func (s *attackRun) writeViews(histories [][]node.Message) {
	fmt.Fprintln(s.out, "\nWhat the correct members saw (NAME#1 is that member's first message):")
	for _, i := range s.correct {
		name, faults := s.group.Name(i), "no provable fault"
		if v := s.attackerStatus(s.group.Node(i).Status()); v.Faults > 0 {
			faults = fmt.Sprintf("faults by %s: %d (last: %s)", s.attackerName, v.Faults, v.LastFault)
		}
		var ids []string
		for _, m := range histories[i] {
			ids = append(ids, fmt.Sprintf("%s#%d", m.Name, m.Seq))
		}
		s.tell("%s  delivered %s; %s", name, strings.Join(ids, " "), faults)
	}
}

func (s *attackRun) checkSaid(histories [][]node.Message) error {
	for i, history := range histories {
		var got []string
		for _, m := range history {
			if m.Name == s.attackerName {
				got = append(got, string(m.Data))
			}
		}
		if !slices.Equal(got, s.said) {
			return fmt.Errorf("%s delivered %q from %s, not %q", s.group.Name(i), got, s.attackerName, s.said)
		}
	}
	return nil
}

func (s *attackRun) checkBlame() error {
	for _, n := range s.group.Running() {
		status := n.Status()
		for _, m := range status.Members {
			if m.Faults > 0 && m.Name != s.attackerName {
				return fmt.Errorf("%s blames %s: %s", status.Name, m.Name, m.LastFault)
			}
		}
	}
	return nil
}
