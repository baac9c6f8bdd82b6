package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

func TestReleasedStoresMigrateWhole(t *testing.T) {
	t.Parallel()
	for member, name := range []string{"node1", "node2"} {
		dir := t.TempDir()
		check(t, os.CopyFS(dir, os.DirFS("../../node/testdata/homes/v1/"+name)))
		group, err := home.ReadGroup(dir)
		check(t, err)
		opts := Options{Dir: filepath.Join(dir, home.DataDir), Group: group, Member: group.Member(member).ID, ReadOnly: true}
		untouched := files(t, vfs.Default, dir)
		s := mustOpen(t, opts)
		old := allRecords(t, s)
		history, err := s.Batches(1)
		check(t, errors.Join(err, s.Close()))
		if !maps.Equal(untouched, files(t, vfs.Default, dir)) || len(history) < 4 {
			t.Fatalf("reading changed the files, or gave only %d batches", len(history))
		}

		opts.ReadOnly = false
		s = mustOpen(t, opts)
		migrated := allRecords(t, s)
		for _, pair := range old {
			same := func(other [2][]byte) bool { return bytes.Equal(pair[0], other[0]) && bytes.Equal(pair[1], other[1]) }
			if pair[0][0] != 'M' && !slices.ContainsFunc(migrated, same) {
				t.Errorf("record %x has changed", pair[0])
			}
		}
		cut := make([]uint64, group.Size())
		for _, b := range history {
			text, err := s.Plaintext(b)
			check(t, err)
			c, err := latest(s).Committed(b.Slot)
			check(t, err)
			listed := Listed{Slot: b.Slot.Number, FirstSeq: b.FirstSeq, Messages: b.Messages, Digest: c.Digest, Key: b.Key, Index: b.FirstIndex}
			check(t, plainBatch{Copied{Listed: listed, Author: b.Slot.Sender, Data: c.Data}, text}.verify(s))
			cut[b.Slot.Sender] = b.Slot.Number
		}
		// Only node1 was stopped with batches under way.
		keyless, err := latest(s).Keyless(), s.Advance(group.Renewal(), cut)
		if keyless != (member == 0) || keyless != (err != nil) || keyless && !strings.Contains(err.Error(), "kept no key") {
			t.Errorf("%s: keyless is %t, and Advance gave %v", name, keyless, err)
		}
	}
}

// oldStore makes a store of format 1. It has pruned history, an undelivered batch of ours, and more history
// than one step of a migration covers. oldStore returns the summary and the author records that the migration
// should produce.
func oldStore(t *testing.T, opts Options) (summary Summary, authors [][2][]byte) {
	opts.Retain = (migrationStep + 100) * batchOverhead
	s := mustOpen(t, opts)
	var w Write
	var published uint64
	for n := step(1); n <= migrationStep+500; n++ {
		d := Delivery{Slot: n.slot(), Messages: int(n % 3)}
		if n > 100 && d.Slot.Sender == 3 {
			continue // so that all of sender 3's batches get pruned
		}
		if w.Deliveries = append(w.Deliveries, d); d.Slot.Sender == 0 {
			w.Sealed = append(w.Sealed, Sealed{Seqs: Seqs{published + 1, published + uint64(d.Messages)}, Slot: d.Slot.Number})
			published += uint64(d.Messages)
		}
	}
	for n := range uint64(migrationStep / 4) {
		w.Deliveries = append(w.Deliveries, Delivery{Slot: protocol.Slot{Sender: 1, Number: (migrationStep+500)/4 + n + 1}, Messages: 1})
	}
	w.Sealed = append(w.Sealed, Sealed{Seqs: Seqs{published + 1, published + 1}, Slot: migrationStep, Key: keys.BatchKey{1}})
	check(t, errors.Join(latest(s).Commit(w), latest(s).Tidy(LowWaterMark{Acked: slices.Repeat([]uint64{migrationStep}, testMembers)})))
	summary, authors = s.Summary(), authorRecords(t, s)
	if summary.Senders[3].pruned != 25 || summary.batches-summary.prunedBatches <= migrationStep {
		t.Fatalf("the store is not as meant: %+v", summary)
	}

	b := s.db.NewBatch()
	for _, kind := range []byte("ABN") {
		removeKind(b, []byte{kind})
	}
	put(b, summaryKey(), summary.encodeFormat1())
	label := fmt.Sprintf("version = 1\ngroup = %q\nmember = %q\n", opts.Group.ID(), opts.Member)
	check(t, errors.Join(s.sync(b), s.writeSmallFile(labelFile, label), s.db.Compact(t.Context(), []byte{0}, []byte{255}, false), s.Close()))
	return summary, authors
}

func authorRecords(t testing.TB, s *Store) [][2][]byte {
	return slices.DeleteFunc(allRecords(t, s), func(pair [2][]byte) bool { return pair[0][0] != 'A' })
}

func TestPowerCutAtEveryWriteOfAMigration(t *testing.T) {
	t.Parallel()
	original := storetest.NewDisk(t, testHome)
	opts := testOptions(t, original)
	want, authors := oldStore(t, opts)
	want.writes, want.keyless = want.writes+1, want.Published
	total, resumedAt := want.batches-want.prunedBatches, map[uint64]bool{}

	work := func(disk vfs.FS) error {
		opts := opts
		opts.FS = disk
		s, err := Open(opts)
		if err != nil {
			return err
		}
		return s.Close()
	}
	examine := func(disk vfs.FS) error {
		reader, writer, before := opts, opts, files(t, disk, opts.Dir)
		reader.FS, reader.ReadOnly, writer.FS = disk, true, disk
		s := mustOpen(t, reader)
		batches, err := s.Batches(want.Oldest)
		if len(authorRecords(t, s)) > 0 && !strings.HasPrefix(before[opts.Dir+"/"+labelFile], "version = 3") {
			return errors.New("an older release could open it half migrated")
		}
		err = errors.Join(err, s.Close(), differ("the page", len(batches), historyPage),
			differ("reading leaving the files alone", maps.Equal(before, files(t, disk, opts.Dir)), true))

		var reports [][2]uint64
		writer.Progress = func(done, total uint64) { reports = append(reports, [2]uint64{done, total}) }
		s = mustOpen(t, writer)
		if len(reports) > 0 {
			resumedAt[reports[0][0]] = true
			err = errors.Join(err, differ("the last report", reports[len(reports)-1], [2]uint64{total, total}))
		}
		got := s.Summary()
		return errors.Join(err, differ("the summary", got.encode(), want.encode()),
			differ("the index", authorRecords(t, s), authors), s.Close())
	}
	cutAtEveryWrite(t, func() *storetest.Disk { return original.Reboot(vfs.CrashCloneCfg{}) }, work, examine)
	check(t, differ("where it resumed", slices.Sorted(maps.Keys(resumedAt)), []uint64{0, migrationStep, total}))
}

func TestMigrationCanBeStoppedAndKeylessBatchesEnd(t *testing.T) {
	t.Parallel()
	opts := testOptions(t, vfs.NewMem())
	old, _ := oldStore(t, opts)
	stop, stopped, later := make(chan struct{}), opts, opts
	stopped.Stop, stopped.Progress = stop, func(done, _ uint64) {
		if done > 0 {
			close(stop)
		}
	}
	if _, err := Open(stopped); !errors.Is(err, errMigrationStopped) {
		t.Errorf("stopping gave %v", err)
	}
	later.Group = opts.Group.Renewal()
	if _, err := Open(later); err == nil || !strings.Contains(err.Error(), "before the group's first change") {
		t.Errorf("a home that is further on gave %v", err)
	}
	e := latest(mustOpen(t, opts))
	pending := Delivery{Slot: protocol.Slot{Number: old.Senders[0].delivered + 1}, Messages: 1}
	check(t, e.Commit(Write{Sealed: []Sealed{{Seqs: nextSeqs(e.store, 1), Slot: pending.Slot.Number + 1}}}))
	before := e.Keyless()
	check(t, e.Commit(Write{Deliveries: []Delivery{pending}}))
	if !before || e.Keyless() {
		t.Errorf("keyless was %t, and is %t", before, e.Keyless())
	}
}

func TestPowerCutAtEveryWriteOfMigratingVoidBatches(t *testing.T) {
	t.Parallel()
	p, original := newScenario(t, 1), storetest.NewDisk(t, testHome)
	p.publish(1, large)
	p.publish(3, small)
	p.change(0, 1, 2, 3)
	p.opts.FS = original
	s := mustOpen(t, p.opts)
	check(t, errOf(p.perform(s, 0)))

	// Format 2 had those two batches on a stack, and counted batches in the summary.
	b, summary := s.db.NewBatch(), s.draft()
	removeKind(b, queueKey(0))
	put(b, []byte("O\x00\x00\x00\x00\x00\x00\x00\x02"), p.now.queue[0].text)
	put(b, []byte("O\x00\x00\x00\x00\x00\x00\x00\x01"), p.now.queue[1].text)
	summary.queued = 2
	label := fmt.Sprintf("version = 2\ngroup = %q\nmember = %q\n", p.opts.Group.ID(), p.opts.Member)
	check(t, errors.Join(s.commit(b, summary), s.writeSmallFile(labelFile, label), s.Close()))

	open := func(disk vfs.FS) error {
		p.opts.FS = disk
		s, err := Open(p.opts)
		if err != nil {
			return err
		}
		return errors.Join(p.now.verify(s), s.Close())
	}
	cutAtEveryWrite(t, func() *storetest.Disk { return original.Reboot(vfs.CrashCloneCfg{}) }, open, open)
}
