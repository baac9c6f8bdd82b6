package nodesim

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	epochchange "github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// This file checks what the auditor cannot see in messages: each node's status, and its files.

// watch takes the status of every open node, and checks what must hold at all times.
func (w *world) watch() {
	for _, m := range w.running {
		m.status = nil
		p := m.process.Load()
		n := p.live()
		if n == nil {
			continue
		}
		s := n.Status()
		if p.live() == nil || n.Err() != nil {
			continue
		}
		m.status = &s
		w.checkBlame(s)
		w.checkPruning(m, n, s)
		if len(slices.DeleteFunc(slices.Clone(s.Proposals), func(p node.Proposal) bool { return p.Stage != "closing" })) > 1 {
			w.note("two approval certificates")
		}
		if s.Epoch > w.authorized.Load() || (s.Closing || s.Left) && s.Epoch == w.authorized.Load() {
			w.failf("no authority: %v is in epoch %d or ends it, with fewer than n-f approvals", m, s.Epoch)
		}
	}
}

func (w *world) checkBlame(s node.Status) {
	members := w.everyone()
	for _, other := range s.Members {
		switch {
		case other.Faults > 0 && !members[localgroup.Number(other.Name)].lies.Load():
			w.failf("blamed: %s holds %q against %s", s.Name, other.LastFault, other.Name)
		case other.Faults > 0:
			w.note("a liar is blamed")
		case other.HeldBack == "member_rate":
			w.note("held back by member_rate")
		}
	}
}

// A copying records that a newcomer is copying the history from before its epoch. The others must not prune
// that history meanwhile.
type copying struct {
	copier *member
	epoch  uint64
	oldest map[*member]uint64 // each member's oldest index when it was first seen in that epoch
}

func (w *world) expectCopying(m *member) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.copies = append(slices.DeleteFunc(w.copies, func(c *copying) bool { return c.copier == m }),
		&copying{copier: m, epoch: w.epoch + 1, oldest: map[*member]uint64{}})
}

func (w *world) isCopying(m *member) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.ContainsFunc(w.copies, func(c *copying) bool { return c.copier == m })
}

func (w *world) checkPruning(m *member, n *node.Node, s node.Status) {
	if s.Oldest > s.Uncopied+1 && s.HistoryComplete {
		w.note("pruning")
		if m.retain == 0 {
			w.failf("pruned: %v has no retain, and its history starts at index %d", m, s.Oldest)
		}
	}
	if s.HistoryComplete && s.Uncopied > 0 && w.plan.Retains == 0 && !s.Left {
		w.failf("not copied: %v lacks %d messages, although nobody prunes", m, s.Uncopied)
	}
	w.mu.Lock()
	w.copies = slices.DeleteFunc(w.copies, func(c *copying) bool { return c.copier == m && (s.HistoryComplete || s.Left) })
	copies := slices.Clone(w.copies)
	w.mu.Unlock()
	for _, c := range copies {
		if s.Epoch < c.epoch || s.SinceEpoch >= c.epoch {
			continue
		}
		oldest := min(s.Oldest, n.Epochs()[c.epoch].FirstIndex)
		if c.oldest[m] == 0 {
			c.oldest[m] = oldest
		}
		// Ask the newcomer again now, because it may have finished since its last status.
		if copier := c.copier.process.Load(); oldest > c.oldest[m] && !copier.leaving.Load() && copier.live() != nil {
			if now := copier.node.Load().Status(); !now.HistoryComplete && copier.live() != nil {
				w.failf("pruned too soon: %v has deleted indexes %d to %d, which %v is still copying", m, c.oldest[m], oldest-1, c.copier)
			}
		}
	}
}

// leftoverKeys describes a key share that should have been deleted with its epoch, or returns "" if there is
// none.
func (m *member) leftoverKeys(s *node.Status) string {
	for ended := range s.Epoch {
		if _, err := home.ReadEpoch(m.dir, ended); err == nil {
			return fmt.Sprint("keeps its share of epoch ", ended)
		}
	}
	if _, err := os.Stat(filepath.Join(m.dir, home.ShareFile)); err == nil && s.Left {
		return "has left, and keeps its share"
	}
	return ""
}

// examineHome checks a home just as a power cut has left it, before a node can repair anything.
func (m *member) examineHome() error {
	ring, err := home.ReadKeyring(m.dir)
	switch {
	case errors.Is(err, home.ErrNotJoined):
		return nil // if the home should have a key, the next Open fails
	case err != nil:
		return fmt.Errorf("mixed key files: %w", err)
	case m.wiped.Load():
		return nil
	}
	data, err := store.Open(store.Options{Dir: filepath.Join(m.dir, home.DataDir), Group: ring.Group(), Member: m.id.ID(), ReadOnly: true})
	if errors.Is(err, store.ErrMissing) && ring.Group().Epoch() == 0 {
		return nil
	} else if err != nil {
		return err
	}
	defer data.Close()
	c := data.Membership()
	if !c.Holds(ring.Group()) {
		return errors.New("its keys are ahead of its store")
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

func (m *member) checkApproval(next *keys.Group) error {
	data, err := os.ReadFile(filepath.Join(m.dir, home.ChangesFile))
	var saved *epochchange.SavedState
	if err == nil {
		saved, err = new(epochchange.Codec).DecodeSavedState(data)
	}
	if err != nil {
		return fmt.Errorf("an approval is forgotten: %w", err)
	}
	if _, known := saved.Proof(next.ID()); !known && !saved.Dismissed() {
		return errors.New("an approval is forgotten")
	}
	return nil
}
