package nodesim

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing/synctest"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

func (w *world) runRound(s round) error {
	if err := w.runFor(s.Lead); err != nil {
		return err
	}
	if s.Change != nil {
		return w.change(*s.Change, s.Faults)
	}
	w.startFaults(s.Faults)
	return w.awaitFaults()
}

func (w *world) startFaults(faults []fault) {
	for _, f := range faults {
		d, members := w.rng.fork(), slices.Clone(w.running)
		w.faults.Add(1)
		go func() {
			defer w.faults.Add(-1)
			w.inject(f, d, members)
		}()
	}
	synctest.Wait() // let the faults that start at once begin
}

func (w *world) awaitFaults() error {
	return w.until(func() error { return unless(w.faults.Load() == 0, "a fault does not end") })
}

// change takes the group to its next epoch, while the faults are injected.
func (w *world) change(c change, faults []fault) error {
	var proposer *node.Node
	correct := slices.DeleteFunc(slices.Clone(w.present), func(m *member) bool { return m.lies.Load() || m.dead })
	w.rng.Shuffle(len(correct), func(i, j int) { correct[i], correct[j] = correct[j], correct[i] })
	// Nobody fails for good before all have opened, since the first ceremony needs every member.
	err := w.until(func() error {
		proposer = correct[0].process.Load().live()
		return unless(proposer != nil && !slices.ContainsFunc(correct, func(m *member) bool { return m.joining.Load() }), "the members have not all opened")
	})
	if err != nil {
		return err
	}
	killed, correct := correct[len(correct)-c.Kill:], correct[:len(correct)-c.Kill]
	stayers, removed := slices.Clone(correct[c.Remove:]), correct[:c.Remove]
	renewal := c.Wipe && len(stayers) == len(w.present)

	order, contested := w.order, c.RivalAfter > 0 && w.maySwitch()
	if c.Switch && !renewal && w.maySwitch() {
		order = opposite(order)
	}

	var next *keys.Group
	if !renewal && w.rng.chance(0.15) {
		if err := w.backHopelessProposal(proposer, correct); err != nil {
			return err
		}
	}
	if !renewal {
		if next, err = w.propose(proposer, c, order, stayers); err != nil {
			return err
		}
	}
	for _, m := range removed {
		m.leaving.Store(true)
		w.note("removal", m)
	}
	for _, m := range killed {
		w.kill(m, "death")
	}
	if c.Wipe {
		if err := w.wipe(correct[len(correct)-1], proposer.Group(), renewal); err != nil {
			return err
		}
		correct = correct[:len(correct)-1]
	}
	var last *member
	if !renewal {
		if last, err = w.approveAllButOne(next, correct); err != nil {
			return err
		}
	}
	w.authorized.Add(1)
	w.volume.Store(max(w.volume.Load(), int64(w.plan.Load.Volume/6)))
	w.startFaults(faults)
	if !renewal {
		last.ask(next)
	}
	if contested {
		if err := w.startRival(next, c.RivalAfter, correct); err != nil {
			return err
		}
	}
	if c.DiesWhileClosing {
		if err := w.killWhileClosing(stayers[0]); err != nil {
			return err
		}
	}
	if err := w.awaitEpoch(order, contested); err != nil || c.Overlap {
		return err
	}
	return w.awaitChangesDone()
}

// backHopelessProposal makes members approve a proposal whose newcomer never starts, so its ceremony cannot
// end. The stuck proposal must delay neither the messages nor the round's real change, even though some of its
// backers never approve that change.
func (w *world) backHopelessProposal(proposer *node.Node, backers []*member) error {
	absent, err := keys.NewIdentity("absent")
	if err != nil {
		return err
	}
	hopeless, err := proposer.Successor([]keys.Member{{Name: absent.Name(), ID: absent.ID()}})
	if err != nil {
		return err
	}
	w.note("hopeless proposal", backers...)
	for _, m := range backers {
		m.ask(hopeless)
	}
	err = w.until(func() error {
		return unless(!slices.ContainsFunc(backers, func(m *member) bool { return m.approved.Load() != hopeless }), "an approval does not return")
	})
	for _, m := range backers {
		m.forgetRequests()
	}
	return cmp.Or(err, w.runFor(time.Second))
}

// newcomer returns a member to add, which may be one that was released before.
func (w *world) newcomer() (*member, keys.Member, error) {
	if len(w.released) == 0 || w.rng.chance(0.4) {
		return w.addMember()
	}
	m := w.released[0]
	w.note("return of a former member", m)
	w.released, m.unanswered = w.released[1:], nil
	w.auditor.LoseDisk(m.number)
	m.forgetRequests()
	m.leaving.Store(false)
	return m, keys.Member{Name: m.id.Name(), ID: m.id.ID(), Addrs: []multiaddr.Multiaddr{m.addr}}, nil
}

// propose makes the proposal, and starts its newcomers. From now on they are in w.present.
func (w *world) propose(proposer *node.Node, c change, order keys.Order, stayers []*member) (*keys.Group, error) {
	var add []keys.Member
	var newcomers []*member
	for i := range c.Add {
		find := w.newcomer
		if i == 0 && c.LiarJoins {
			find = w.addMember
		}
		m, line, err := find()
		if err != nil {
			return nil, err
		}
		add, newcomers = append(add, line), append(newcomers, m)
	}
	var remove []string
	for _, m := range w.present {
		if !slices.Contains(stayers, m) {
			remove = append(remove, m.String())
		}
		if m.lies.Load() {
			w.note("removal of a liar", m)
		}
	}
	next, err := proposer.SuccessorWithOrder(order, add, remove...)
	if err != nil {
		return nil, err
	}
	file := filepath.Join(w.dir, next.Fingerprint()+".toml")
	if err := os.WriteFile(file, next.Marshal(), 0o600); err != nil {
		return nil, err
	}
	for i, m := range newcomers {
		if i == 0 && c.LiarJoins {
			w.markFaulty(m)
		}
		m.options = append(m.options, node.WithJoin(file))
		if w.note("newcomer", m); w.wasOrdered {
			w.note("a newcomer has an ordered epoch to copy")
		}
		w.expectCopying(m)
		w.launch(m)
	}
	w.present = append(stayers, newcomers...)
	return next, nil
}

// approveAllButOne picks just as many approvers as the change needs, asks all but one of them, and returns
// that one. Sometimes it then waits, to check that the epoch does not end without the last approval.
func (w *world) approveAllButOne(next *keys.Group, willing []*member) (last *member, err error) {
	w.rng.Shuffle(len(willing), func(i, j int) { willing[i], willing[j] = willing[j], willing[i] })
	approvers := willing[:next.Predecessor().Threshold()]
	w.note("approval", approvers...)
	for _, m := range approvers[1:] {
		m.ask(next)
	}
	return approvers[0], w.runFor(oneOf(w.rng, 0, 0, 2*time.Second))
}

func (w *world) kill(m *member, event string) {
	w.note(event, m)
	w.halt(m, stopRequest{power: true})
	w.auditor.Leave(m.number)
	m.dead = true
}

// killWhileClosing kills m once another member has the approval certificate. From then on the change must go
// through.
func (w *world) killWhileClosing(m *member) error {
	err := w.until(func() error {
		return unless(slices.ContainsFunc(w.running, func(other *member) bool {
			s := other.status
			return other != m && s != nil && (s.Closing && s.Epoch == w.epoch || s.Epoch > w.epoch)
		}), "no member has an approval certificate")
	})
	if err == nil {
		w.kill(m, "death during a change")
	}
	return err
}

// wipe makes a member rejoin. Its data is deleted, or restored from a backup, or left for Rejoin to set
// aside.
func (w *world) wipe(m *member, present *keys.Group, renewal bool) (err error) {
	w.halt(m, stopRequest{power: true})
	if renewal {
		w.note("rejoin by a renewal", m)
	} else {
		w.note("rejoin by a proposal", m)
	}
	switch m.groupFile = ""; {
	case m.backup != "" && w.rng.chance(0.7):
		w.note("rejoin from a backup", m)
		m.groupFile = m.dir + ".toml"
		err = errors.Join(os.RemoveAll(m.dir), os.CopyFS(m.dir, os.DirFS(m.backup)), os.WriteFile(m.groupFile, present.Marshal(), 0o600))
	case w.rng.chance(0.5):
		err = os.RemoveAll(filepath.Join(m.dir, home.DataDir))
	}
	if err != nil {
		return err
	}
	w.auditor.LoseDisk(m.number)
	m.unanswered = nil
	m.forgetRequests()
	if m.wiped.Store(true); w.rng.chance(0.3) {
		m.armForStart()
	}
	w.expectCopying(m)
	w.launch(m)
	return nil
}

// awaitEpoch waits until all members of the next epoch have started it. The epoch must have the proposed order,
// unless the proposal had a rival.
func (w *world) awaitEpoch(proposed keys.Order, contested bool) error {
	w.epoch++
	waiting, order := slices.Clone(w.present), proposed
	err := w.until(func() error {
		waiting = slices.DeleteFunc(waiting, func(m *member) bool {
			if m.lies.Load() && !m.joining.Load() {
				w.note("a newcomer lies", m)
				w.halt(m, stopRequest{})
				w.lie(m, proposed)
				return true
			}
			started := m.status != nil && m.status.Epoch == w.epoch
			if started {
				order = m.status.Order
			}
			return m.dead || started
		})
		return unless(len(waiting) == 0, fmt.Sprintf("%v have not started epoch %d", waiting, w.epoch))
	})
	if err != nil {
		return err
	}
	return w.enterOrder(order, proposed, contested)
}

// awaitChangesDone waits until the newcomers have copied the history, the leavers are released, and the old
// keys are deleted. It then stops the leavers.
func (w *world) awaitChangesDone() error {
	err := w.untilEach(func(m *member, s *node.Status) string {
		switch {
		case m.leaving.Load() && !s.Released:
			return "is not released"
		case m.leaving.Load() && s.HistoryComplete && w.auditor.Next(m.number) <= s.Delivered:
			return "has not shown all that it delivered"
		case !m.leaving.Load() && !s.HistoryComplete:
			return "has not copied the history"
		}
		return m.leftoverKeys(s)
	})
	if err != nil {
		return err
	}
	for _, m := range slices.Clone(w.running) {
		if s := m.status; m.leaving.Load() {
			w.note("release", m)
			w.halt(m, stopRequest{})
			w.auditor.Leave(m.number)
			w.auditor.LastSeq(m.number, s.Published-s.Pending)
			w.released = append(w.released, m)
		}
	}
	return nil
}
