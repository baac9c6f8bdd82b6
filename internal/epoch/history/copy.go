package history

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// ErrFalseHistory means that f+1 members have listed a batch that cannot be true, so more than f members of
// their epoch have lied. Nothing of the false batch is stored, and Copy may be called again.
var ErrFalseHistory = errors.New("more than f members list a false history")

var errGivenUp = errors.New("the copying is given up")

// Config is what Copy needs.
type Config struct {
	Host  host.Host
	First keys.GroupID
	Store *store.Store
	Reach func(context.Context, peer.ID) error // connects to a member of the predecessor
	// GiveUp ends the copying permanently when it fires. The store keeps what has been copied so far.
	GiveUp  <-chan struct{}
	Control *Control
}

// Copy fills in the history from before the store's first epoch, newest first. It resumes where an earlier
// call stopped, and waits for members that are offline.
//
// It returns nil once the copying is over: the store has the whole history, or has no room for more, or too
// few members keep anything older. Its errors are those of the context and the store, and [ErrFalseHistory].
func Copy(ctx context.Context, cfg Config) error {
	if !cfg.Store.Summary().Copying {
		return nil
	}
	c := newCopier(ctx, cfg)
	err := c.run(cfg.GiveUp)
	c.stop()
	cfg.Control.setAwaited(nil)
	switch {
	case errors.Is(err, errGivenUp):
		return cfg.Store.Abandon()
	case errors.Is(err, ErrFalseHistory):
		cfg.Control.setProblem(err)
	}
	if err != nil || !cfg.Store.Summary().Copying {
		return err
	}
	return cfg.Store.InsertCopied(nil, true)
}

// A copier holds the state of one call of Copy. Only the goroutine of run uses that state. Every request and
// every write runs on a goroutine of its own, and sends back a function that run calls with the result.
type copier struct {
	store   *store.Store
	control *Control
	tasks   *task.Group
	results chan func() error
	members []member

	merger   *merge.Merger
	step     merge.Step // the merger's last step
	window   *window
	throttle throttle
	placing  bool

	// Only the goroutine that writes to the store uses these fields.
	scratch []byte
	lowest  map[int]store.Listed // by author: the oldest batch placed, or zero
}

// A member is a member of the epoch before our first, from which we copy.
type member struct {
	id       peer.ID
	channels [numChannels]channel
	listing  bool
	askedAt  time.Time // when we last asked for its list
	silent   bool      // our last request for its list failed, or got an empty answer
	barred   bool      // the operator has excluded it; see Control.GoOnWithout
	listAt   time.Time // the earliest time for the next request for its list
	entries  int       // how many list entries to ask it for at once
}

func newCopier(ctx context.Context, cfg Config) *copier {
	outcome := cfg.Store.Membership().Until(cfg.Store.Summary().Since)
	predecessor := outcome.Latest() - 1
	self, _ := outcome.Number(predecessor, cfg.Host.ID())
	c := &copier{
		store: cfg.Store, control: cfg.Control, lowest: map[int]store.Listed{}, tasks: task.NewGroup(ctx), results: make(chan func() error),
		merger: merge.New(outcome, cfg.Store.Uncopied(), self),
	}
	for _, person := range outcome.Members(predecessor) {
		m := member{id: person.ID, entries: fewestListed}
		for number := range m.channels {
			m.channels[number] = channel{cfg: &cfg, member: person.ID, number: byte(number)}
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
		for number := range numChannels {
			c.members[i].channels[number].close()
		}
	}
}

func (c *copier) run(giveUp <-chan struct{}) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	ctx, again := c.tasks.Context(), task.NewSignal()
	for {
		now := time.Now()
		c.applyExclusions(now)
		if c.merge(now) {
			again.Raise()
		}
		c.control.setAwaited(c.awaited(now))
		summary := c.store.Summary()
		paused := c.throttle.isPaused(now, summary.Oldest, summary.Delivered)
		if !c.placing && !paused {
			room := c.store.Room()
			if room <= 0 || c.step.Kind == merge.End && len(c.window.batches) == 0 || c.window.exhausted(now) {
				return nil
			}
			c.place(room)
		}
		for number := range c.members {
			c.list(number, now)
		}
		if !paused {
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
			return errGivenUp
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// listsNothing reports whether a member fails to answer requests for its list.
func (m *member) listsNothing(now time.Time) bool {
	return m.silent || m.listing && now.Sub(m.askedAt) >= merge.Grace
}

// applyExclusions tells the merger and the window which members the operator has named. The merger stops
// waiting for such a member only while the member fails to answer, or is barred.
func (c *copier) applyExclusions(now time.Time) {
	for number := range c.members {
		m := &c.members[number]
		named, barred := c.control.exclusion(m.id)
		m.barred, c.window.named[number] = barred, named
		c.merger.Excuse(number, barred || named && m.listsNothing(now))
	}
}

// awaited returns the members that fail to answer, if nothing can be placed without them.
func (c *copier) awaited(now time.Time) (ids []peer.ID) {
	numbers := c.window.failing()
	if len(c.window.batches) == 0 {
		numbers = slices.DeleteFunc(slices.Clone(c.step.Awaited), func(number int) bool { return !c.members[number].listsNothing(now) })
	}
	for _, number := range numbers {
		ids = append(ids, c.members[number].id)
	}
	return ids
}

// spawn runs work on a new goroutine. The function that work returns is then called on the goroutine of run.
func (c *copier) spawn(work func() (result func() error)) {
	c.tasks.Go(func() {
		select {
		case c.results <- work():
		case <-c.tasks.Context().Done():
		}
	})
}

// merge adds the batches that the merger has ordered to the window. It reports whether more may be ready.
func (c *copier) merge(now time.Time) (more bool) {
	for range stepsPerTurn {
		if c.window.full() {
			return false
		}
		if c.step = c.merger.Next(now); c.step.Kind != merge.Place {
			return false
		}
		c.window.add(c.step)
	}
	return true
}

func (c *copier) list(number int, now time.Time) {
	m := &c.members[number]
	if m.listing || m.barred || now.Before(m.listAt) {
		return
	}
	requests := c.merger.Wants(number)
	if len(requests) == 0 {
		return
	}
	for i := range requests {
		requests[i].Limit = min(requests[i].Limit, m.entries/len(requests)+1)
	}
	m.listing, m.askedAt = true, now
	c.spawn(func() func() error {
		pages, err := m.channels[listChannel].list(c.tasks.Context(), requests)
		took := time.Since(now)
		return func() error {
			m.listing = false
			m.pace(took)
			if m.silent = !c.takePages(number, pages) || err != nil; m.silent {
				m.listAt = time.Now().Add(retryDelay)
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

// takePages passes a member's pages to the merger. It reports whether they held a useful answer, so that the
// member can be asked again at once.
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
		if r.isHedge() {
			defer time.AfterFunc(r.limit, cancel).Stop()
		}
		answers, err := c.members[r.member].channels[r.channel].fetch(ctx, r.batches)
		return func() error {
			c.window.finish(r, answers, err != nil, time.Now())
			return nil
		}
	})
}

// place starts one write to the store, with all the batches that are ready. Batches that arrive during that
// write go into the next one.
func (c *copier) place(room int64) {
	ready, size := c.window.takeReady(room)
	if len(ready) == 0 {
		return
	}
	c.placing = true
	c.spawn(func() func() error {
		err := c.checkContents(ready)
		if err == nil {
			err = c.store.InsertCopied(ready, false)
		}
		return func() error {
			c.placing = false
			c.window.bytes -= size
			if err == nil {
				c.control.setProblem(nil)
			}
			return err
		}
	})
}

// checkContents checks that each batch decrypts and holds the listed number of messages. Otherwise the
// store's readers would later take the batch for damage to the store. The ciphertext has the listed digest,
// so fetching it from another member would not help.
func (c *copier) checkContents(batches []store.Copied) error {
	for _, b := range batches {
		c.scratch = slices.Grow(c.scratch[:0], len(b.Data))
		plaintext, err := keys.Decrypt(b.Key, b.Data, c.scratch)
		messages := 0
		if err == nil {
			messages, err = c.store.Membership().Epochs[b.Epoch].Version.Count(plaintext)
		}
		if err != nil || messages != b.Messages {
			return c.falseBatch(b, fmt.Sprintf("does not hold the %d messages that they list", b.Messages))
		}
		if err := c.checkSlot(b); err != nil {
			return err
		}
	}
	return nil
}

// checkSlot checks that, within an epoch, an author's older batch has a lower slot than its newer one. The
// store files ciphertexts by slot, so a false slot could overwrite another batch, or make the store prune
// that batch too soon.
func (c *copier) checkSlot(b store.Copied) error {
	next, known := c.lowest[b.Author]
	if !known {
		placed, err := c.store.List(b.Author, b.FirstSeq+uint64(b.Messages), 1)
		if err != nil {
			return err
		}
		if len(placed) > 0 {
			next = placed[0]
		}
	}
	if b.Slot == 0 || b.Slot == math.MaxUint64 || next.Slot != 0 && next.Epoch == b.Epoch && next.Slot <= b.Slot {
		return c.falseBatch(b, fmt.Sprintf("cannot be in slot %d", b.Slot))
	}
	c.lowest[b.Author] = b.Listed
	return nil
}

func (c *copier) falseBatch(b store.Copied, flaw string) error {
	return fmt.Errorf("%w: the batch of %s at seq %d %s", ErrFalseHistory, c.store.Membership().Roster[b.Author].Name, b.FirstSeq, flaw)
}
