package history

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// Config is what Copy needs.
type Config struct {
	Host  host.Host
	First keys.GroupID
	Store *store.Store
	Reach func(context.Context, peer.ID) error // connects to a member of the predecessor
	// GiveUp, if it fires, ends the copying for good with what has been placed.
	GiveUp <-chan struct{}
}

// Copy fills in the history from before the store's first epoch, going on from wherever an
// earlier call stopped. It returns nil once the store is no longer copying: it has all, or
// has no more room, or too few members keep any more. Until then it waits for members that
// are away. Its errors are the context's, the store's, and proof that more than f lied.
func Copy(ctx context.Context, cfg Config) error {
	if !cfg.Store.Summary().Copying {
		return nil
	}
	c := newCopier(ctx, cfg)
	err := c.run(cfg.GiveUp)
	c.stop()
	if err != nil || !cfg.Store.Summary().Copying {
		return err
	}
	return cfg.Store.Place(nil, true)
}

// A copier's state belongs to the goroutine of run. Every request and every write has a
// goroutine of its own, which hands back a function to call there.
type copier struct {
	store   *store.Store
	tasks   *task.Group
	results chan func() error
	members []member

	merger  *merge.Merger
	merged  bool
	window  *window
	yielder yielder
	placing bool
	scratch []byte // of the goroutine that places
}

// A member is one of the predecessor's.
type member struct {
	lanes   [lanes]lane
	listing bool
	listAt  time.Time // the earliest for the next request
	entries int       // how many to ask for
}

func newCopier(ctx context.Context, cfg Config) *copier {
	outcome := cfg.Store.Chronicle().Until(cfg.Store.Summary().Since)
	predecessor := outcome.Latest() - 1
	self, _ := outcome.Number(predecessor, cfg.Host.ID())
	c := &copier{
		store: cfg.Store, tasks: task.NewGroup(ctx), results: make(chan func() error),
		merger: merge.New(outcome, cfg.Store.Uncopied(), self),
	}
	for _, person := range outcome.Members(predecessor) {
		m := member{entries: fewestListed}
		for number := range m.lanes {
			m.lanes[number] = lane{cfg: &cfg, member: person.ID, number: byte(number)}
		}
		c.members = append(c.members, m)
	}
	c.window = newWindow(len(c.members), self)
	return c
}

func (c *copier) stop() {
	c.tasks.Stop(context.Canceled)
	c.tasks.Wait()
	for i := range c.members {
		for number := range lanes {
			c.members[i].lanes[number].close()
		}
	}
}

func (c *copier) run(giveUp <-chan struct{}) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	ctx, again := c.tasks.Context(), task.NewSignal()
	for {
		now := time.Now()
		if c.merge(now) {
			again.Raise()
		}
		summary := c.store.Summary()
		resting := c.yielder.rests(now, summary.Oldest, summary.Delivered)
		if !c.placing && !resting {
			room := c.store.Room()
			if room <= 0 || c.merged && len(c.window.batches) == 0 || c.window.exhausted(now) {
				return nil
			}
			c.place(room)
		}
		for number := range c.members {
			c.list(number, now)
		}
		if !resting {
			c.fetchAll(now)
		}

		select {
		case result := <-c.results:
			if err := result(); err != nil {
				return err
			}
		case <-again:
		case <-ticker.C:
		case <-giveUp:
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// spawn runs work on a goroutine, and then what it returns on the copier's.
func (c *copier) spawn(work func() (result func() error)) {
	c.tasks.Go(func() {
		select {
		case c.results <- work():
		case <-c.tasks.Context().Done():
		}
	})
}

// merge moves steps into the window, and reports whether more may be ready.
func (c *copier) merge(now time.Time) (more bool) {
	for range stepsPerTurn {
		if c.window.full() {
			return false
		}
		step := c.merger.Next(now)
		if step.Kind != merge.Place {
			c.merged = step.Kind == merge.End
			return false
		}
		c.window.add(step)
	}
	return true
}

func (c *copier) list(number int, now time.Time) {
	m := &c.members[number]
	if m.listing || now.Before(m.listAt) {
		return
	}
	requests := c.merger.Wants(number)
	if len(requests) == 0 {
		return
	}
	for i := range requests {
		requests[i].Limit = min(requests[i].Limit, m.entries/len(requests)+1)
	}
	m.listing = true
	c.spawn(func() func() error {
		pages, err := m.lanes[listLane].list(c.tasks.Context(), requests)
		took := time.Since(now)
		return func() error {
			m.listing = false
			m.pace(took)
			if !c.takePages(number, pages) || err != nil {
				m.listAt = time.Now().Add(retry)
			}
			return nil
		}
	})
}

func (m *member) pace(took time.Duration) {
	switch {
	case took < listTime:
		m.entries = min(2*m.entries, mostListed)
	case took > 2*listTime:
		m.entries = max(m.entries/2, fewestListed)
	}
}

// takePages reports whether the member is worth asking again at once.
func (c *copier) takePages(number int, pages []merge.Page) (answered bool) {
	for _, p := range pages {
		if c.merger.Take(number, p) != nil {
			return false
		}
		answered = answered || len(p.Entries) > 0 || p.Oldest != 0
	}
	return answered
}

func (c *copier) fetchAll(now time.Time) {
	for r := c.window.plan(now); r != nil; r = c.window.plan(now) {
		c.fetch(r)
	}
}

func (c *copier) fetch(r *run) {
	ctx, cancel := context.WithCancel(c.tasks.Context())
	r.cancel = cancel
	c.spawn(func() func() error {
		defer cancel()
		if r.isRescue() {
			defer time.AfterFunc(r.limit, cancel).Stop()
		}
		answers, err := c.members[r.member].lanes[r.lane].fetch(ctx, r.batches)
		return func() error {
			c.window.finish(r, answers, err != nil, time.Now())
			return nil
		}
	})
}

// place writes all that is ready. What arrives during one sync goes into the next.
func (c *copier) place(room int64) {
	ready, size := c.window.takeReady(room)
	if len(ready) == 0 {
		return
	}
	c.placing = true
	c.spawn(func() func() error {
		err := c.checkContents(ready)
		if err == nil {
			err = c.store.Place(ready, false)
		}
		return func() error {
			c.placing = false
			c.window.bytes -= size
			return err
		}
	})
}

// checkContents keeps out of the store what its readers would take for damage. The digests
// have been checked, so no other member's ciphertext would do better.
func (c *copier) checkContents(batches []store.Copied) error {
	for _, b := range batches {
		c.scratch = slices.Grow(c.scratch[:0], len(b.Data))
		plaintext, err := keys.Decrypt(b.Key, b.Data, c.scratch)
		messages := 0
		if err == nil {
			messages, err = c.store.Chronicle().Epochs[b.Epoch].Version.Count(plaintext)
		}
		if err != nil || messages != b.Messages {
			return fmt.Errorf("copying history: the batch of %s at seq %d does not hold the %d messages that members list, so more of epoch %d are faulty than it can bear",
				c.store.Chronicle().Roster[b.Author].Name, b.FirstSeq, b.Messages, c.store.Summary().Since-1)
		}
	}
	return nil
}
