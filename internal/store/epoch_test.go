package store

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/protocol"
)

// prunedThreeEpochs continues threeEpochs: it seals queued messages again, deletes the ended epochs out of
// order, and prunes them.
func prunedThreeEpochs(t testing.TB) *scenario {
	p := threeEpochs(t)
	p.opts.Retain = 1000
	p.dequeue()
	p.delete(1)
	p.tidy()
	p.dequeue()
	p.deliverOwn()
	p.delete(0)
	p.tidy()
	return p
}

// copier is a newcomer that also delivers messages and changes epoch while it is copying history.
func copier(t testing.TB) *scenario {
	p := threeEpochs(t).newcomer(0)
	p.opts.Retain = 1000
	p.deliverPeer(1, 0, small)
	p.insertCopied(1, false)
	p.deliverPeer(2, 1, large)
	p.insertCopied(3, false)
	p.publish(1, large)
	p.change(0, 2)
	p.delete(2)
	p.tidy()
	p.dequeue()
	p.insertCopied(2, true)
	p.deliverPeer(2, 1, small)
	p.tidy()
	return p
}

func leaver(t testing.TB) *scenario {
	p := threeEpochs(t)
	p.dequeue()
	p.change(0, 2, 3)
	p.delete(2)
	return p
}

var scenarios = map[string]func(testing.TB) *scenario{"three epochs": prunedThreeEpochs, "copier": copier, "leaver": leaver}

// run performs a whole scenario on a new store, and checks the store after every action.
func (p *scenario) run() *Store {
	p.opts.FS = vfs.NewMem()
	s := mustOpen(p, p.opts)
	for i, a := range p.actions {
		if err := errors.Join(a.do(s), a.after.verify(s)); err != nil {
			p.Fatalf("act %d: %v", i, err)
		}
	}
	return s
}

// proceed calls add, performs the actions that add appended to the scenario, and checks the store.
func (p *scenario) proceed(s *Store, add func()) {
	p.Helper()
	from := len(p.actions)
	add()
	_, err := p.perform(s, from)
	check(p, errors.Join(err, p.now.verify(s)))
}

func TestEpochsComeBack(t *testing.T) {
	t.Parallel()
	for name, scenario := range scenarios {
		t.Run(name, func(t *testing.T) {
			p := scenario(t)
			p.run()
			p.opts.FS = vfs.NewMem()
			for i, a := range p.actions {
				s := mustOpen(t, p.opts)
				check(t, errors.Join(a.do(s), s.Close()))
				reader := p.opts
				reader.ReadOnly, reader.Outcome = true, nil
				s = mustOpen(t, reader)
				if err := errors.Join(a.after.verify(s), s.Close()); err != nil {
					t.Fatalf("after act %d: %v", i, err)
				}
			}
		})
	}
}

// countRecords counts a store's records by kind. For epochs after the first, the kinds of per-epoch records
// begin with E.
func countRecords(t testing.TB, s *Store) map[string]int {
	kinds := map[string]int{}
	for _, pair := range allRecords(t, s) {
		key, kind := pair[0], string(pair[0][:1])
		if kind == "E" {
			kind += string(key[9])
		}
		kinds[kind]++
	}
	return kinds
}

func segmentBytesOnDisk(t testing.TB, s *Store) (size uint64) {
	for _, content := range files(t, s.opts.FS, s.segments.dir) {
		size += uint64(len(content))
	}
	return size
}

func TestPruningStopsAtAKeptEpochAndThenReturnsTheDisk(t *testing.T) {
	t.Parallel()
	p := threeEpochs(t)
	p.opts.Retain = 1000
	s := p.run()
	for _, c := range []struct {
		action       func()
		oldest, size uint64
	}{
		{func() { p.deliverPeer(0, 1, small) }, 1, 6},
		{func() { p.delete(0) }, 1, 6}, // a member that needs epoch 1 may be copying epoch 0
		{func() { p.delete(1) }, p.now.membership.Before(2) + 1, 0},
	} {
		p.proceed(s, func() { c.action(); p.tidy() })
		summary, onDisk := s.Summary(), segmentBytesOnDisk(t, s)
		if summary.Oldest != c.oldest || onDisk/large != c.size || onDisk != summary.SegmentBytes {
			t.Errorf("the oldest is %d, not %d; segments have %d bytes, counted as %d", summary.Oldest, c.oldest, onDisk, summary.SegmentBytes)
		}
		if slot, passed, err := latest(s).NextToPrune(); err != nil || (slot.Number+passed > 0) != (len(s.Kept()) == 0) {
			t.Errorf("members can hold back only the latest epoch, but the next to prune is %v, %d, %v", slot, passed, err)
		}
	}
}

func TestCopiedHistoryIsPrunedAndReturnsTheDisk(t *testing.T) {
	t.Parallel()
	s := copier(t).run()
	// Two batches are left: the last one delivered, and our own that was sealed again and is not delivered
	// yet.
	kinds := countRecords(t, s)
	check(t, differ("what is left", []int{kinds["H"], kinds["A"], kinds["C"], kinds["EC"], kinds["S"]}, []int{1, 1, 0, 2, 1}))
	if onDisk := segmentBytesOnDisk(t, s); onDisk != s.Summary().SegmentBytes || onDisk/large != 1 {
		t.Errorf("segments have %d bytes, counted as %d", onDisk, s.Summary().SegmentBytes)
	}
}

func TestASegmentOfVoidBatchesGoesWithItsEpoch(t *testing.T) {
	t.Parallel()
	p := newScenario(t, 1)
	p.deliverPeer(0, 1, large)
	check(t, p.run().Close())
	s := mustOpen(t, p.opts) // reopening begins a new segment
	p.proceed(s, func() { p.holdVoid(0, large); p.change(0, 1); p.delete(0) })
	check(t, differ("the number of segments", len(files(t, p.opts.FS, s.segments.dir)), 1))
}

func TestAHundredEpochsLeaveOnlyHistory(t *testing.T) {
	t.Parallel()
	p := newScenario(t, 1)
	s := p.run()
	p.proceed(s, func() {
		p.publish(1, large)
		for epoch := range uint64(100) {
			p.deliverPeer(0, 1, small)
			p.change(0, 1)
			p.dequeue()
			p.delete(epoch)
		}
		p.deliverOwn()
	})
	check(t, s.Close())
	s = mustOpen(t, p.opts)
	check(t, p.now.verify(s))
	check(t, differ("the census", countRecords(t, s), map[string]int{
		"M": 1, "N": 1, "H": 101, "A": 101, "C": 1, "EC": 100, "S": 1, "EP": 1, "ER": 1, "EK": 1, "EL": 2, "ET": 2,
	}))
	if len(s.epochs) != 1 || segmentBytesOnDisk(t, s)/large != 1 {
		t.Errorf("%d epochs are in memory, and %d bytes in segments", len(s.epochs), segmentBytesOnDisk(t, s))
	}
}

func TestAHandleOutlivesItsEpoch(t *testing.T) {
	t.Parallel()
	p := newScenario(t, 1)
	s := p.run()
	e, slot := latest(s), protocol.Slot{Sender: 0, Number: 1}
	p.proceed(s, func() { p.deliverPeer(0, 1, large); p.change(0, 1) })
	for _, err := range []error{e.Commit(Write{}), e.Tidy(LowWaterMark{})} {
		if !errors.Is(err, ErrEnded) {
			t.Errorf("a write after the end gave %v", err)
		}
	}
	reads := func() []error {
		return []error{
			errOf(e.Load(nil)), errOf(e.Cursor(0)), errOf(e.Mark(0)), errOf(e.LogEntries(0)), errOf(e.LogHash(1)),
			errOf(e.Header(slot)), errOf(e.Ciphertext(slot)), errOf(e.Committed(slot)),
		}
	}
	check(t, errors.Join(reads()...))
	p.proceed(s, func() { p.delete(0); p.delete(0) })
	for i, err := range reads() {
		if !errors.Is(err, ErrPruned) || s.Err() != nil {
			t.Errorf("read %d of a deleted epoch gave %v, and the store %v", i, err, s.Err())
		}
	}
}

func errOf[T any](_ T, err error) error { return err }

func TestWatchersWake(t *testing.T) {
	t.Parallel()
	p := threeEpochs(t).newcomer(0)
	s := p.run()
	expect := func(what string, woken <-chan struct{}, action func()) {
		p.proceed(s, action)
		select {
		case <-woken:
		default:
			t.Errorf("%s woke nobody", what)
		}
	}
	watch := func() <-chan struct{} {
		_, woken := s.Watch()
		return woken
	}
	expect("a placement", watch(), func() { p.insertCopied(1, false) })
	expect("a change", watch(), func() { p.change(0, 1) })
	expect("the end of the copying", watch(), func() { p.insertCopied(0, true) })
	_, said := latest(s).Statements()
	expect("a statement", said, func() { p.publish(1, 1) })
}

func TestBadCallsChangeNothing(t *testing.T) {
	t.Parallel()
	p := threeEpochs(t).newcomer(0)
	p.deliverPeer(1, 1, small)
	s := p.run()
	newest := p.now.history[p.now.uncopied-1].Copied
	insertCopied := func(spoil func(*Copied)) error {
		c := newest
		spoil(&c)
		return s.InsertCopied([]Copied{c}, true)
	}
	for _, c := range []struct {
		want string
		err  error
	}{
		{"not its successor", s.Advance(p.group, p.cut)},
		{"not its successor", s.Advance(p.group.Predecessor().Renewal().Renewal(), p.cut)},
		{"the cut is", s.Advance(p.group.Renewal(), make([]uint64, testMembers))},
		{"the cut is", s.Advance(p.group.Renewal(), slices.Repeat([]uint64{1}, testMembers))},
		{"has not ended", s.Delete(2)},
		{"out of turn", latest(s).Commit(Write{Sealed: []Sealed{{Slot: 1}}})},
		{"out of turn", latest(s).Commit(Write{Queued: []Queued{{Seqs: Seqs{1000, 1000}}}})},
		{"no member", insertCopied(func(c *Copied) { c.Author = 0 })},
		{"no member", insertCopied(func(c *Copied) { c.Epoch = 2 })},
		{"no batch has", insertCopied(func(c *Copied) { c.Messages = 0 })},
		{"no slot", insertCopied(func(c *Copied) { c.Slot = 0 })},
		{"do not meet", insertCopied(func(c *Copied) { c.FirstSeq++ })},
		{"do not meet", s.InsertCopied([]Copied{newest, newest}, false)},
	} {
		if c.err == nil || !strings.Contains(c.err.Error(), c.want) {
			t.Errorf("got %v, not %q", c.err, c.want)
		}
	}
	for _, author := range []int{-1, 1, testMembers} {
		list, listErr := s.List(author, math.MaxUint64, 1)
		data, err := s.Stored(author, math.MaxUint64, math.MaxUint64)
		check(t, errors.Join(listErr, err, differ("the list", list, nil), differ("the data", data, nil)))
	}
	check(t, p.now.verify(s))
	p.proceed(s, func() { p.insertCopied(0, true) })
	if err := insertCopied(func(*Copied) {}); err == nil {
		t.Error("a batch was placed after the end of the copying")
	}
	p.opts.FS, p.opts.Outcome = vfs.NewMem(), nil
	if _, err := Open(p.opts); !errors.Is(err, ErrMissing) {
		t.Errorf("beginning in a later epoch without an outcome gave %v", err)
	}
}

func TestCopyingRunsBesideCommitsAndReads(t *testing.T) {
	t.Parallel()
	old := newScenario(t, 1)
	for i := range 60 {
		old.deliverPeer(2, 1, []int{small, large}[i%2])
	}
	old.change(0, 1, 2)
	p := old.newcomer(0)
	s := p.run()
	for range 60 {
		p.insertCopied(1, false)
	}
	inserting := len(p.actions)
	for range 60 {
		p.deliverPeer(1, 1, large)
	}
	ended := make(chan error)
	for _, actions := range [][]action{p.actions[1:inserting], p.actions[inserting:]} {
		go func() {
			var err error
			for _, a := range actions {
				err = errors.Join(err, a.do(s), errOf(s.List(1, s.Summary().Senders[1].Seq, 9)), errOf(s.List(2, s.Uncopied()[2]+1, 9)))
			}
			ended <- err
		}()
	}
	check(t, errors.Join(<-ended, <-ended))
	check(t, errors.Join(p.now.verify(s), differ("the size of segments", s.Summary().SegmentBytes, segmentBytesOnDisk(t, s))))
}
