package store

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

// A pageNumber is the n-th page of a made-up run, from 1. All of it follows from n. It has two batches of one
// message each: one from a sender of the start, and one from a sender that is new.
type pageNumber uint64

const startSeq = 5

func replicaOptions(disk vfs.FS) Options {
	start := &ReplicaStart{ID: "self", Seqs: map[peer.ID]uint64{"old": startSeq}, Trust: []byte("0")}
	return Options{Dir: testHome + "/data", FS: disk, Replica: true, Create: true, Start: start, Retain: 256 << 10}
}

func plainBatchOf(sender string, seq uint64, size int) PlainBatch {
	header := ReplicaVersion.AppendHeader(nil, batch.Header{Runs: batch.Runs{{Messages: 1}}})
	payload := fmt.Append(make([]byte, size), sender, seq)
	return PlainBatch{membership.Person{ID: peer.ID(sender), Name: "name of " + sender}, seq, batch.Append(header, payload)}
}

func (n pageNumber) page() Page {
	size := [...]int{3 * inlineLimit, 1, inlineLimit / 2}[n%3]
	return Page{
		Batches:   []PlainBatch{plainBatchOf("old", startSeq+uint64(n), size), plainBatchOf(fmt.Sprint("new", n), 1, 10)},
		Statement: fmt.Append(nil, "statement ", n), Trust: fmt.Append(nil, n),
	}
}

func lastPage(s *Store) pageNumber { return pageNumber(s.Summary().Delivered-startSeq) / 2 }

func appendUpTo(s *Store, last pageNumber) error {
	for lastPage(s) < last {
		if err := s.Append((lastPage(s) + 1).page()); err != nil {
			return err
		}
	}
	return nil
}

// verifyPages checks that the store has whole pages, each with its statement, and the trust of the last.
func verifyPages(s *Store) error {
	summary := s.Summary()
	if trust, err := s.Trust(); string(trust) != fmt.Sprint(lastPage(s)) {
		return fmt.Errorf("the trust after page %d is %q: %w", lastPage(s), trust, err)
	}
	if (summary.Oldest-startSeq)%2 != 1 || (summary.Delivered-startSeq)%2 != 0 {
		return fmt.Errorf("the history from %d to %d has part of a page", summary.Oldest, summary.Delivered)
	}
	for index := summary.Oldest; index <= summary.Delivered; index++ {
		page := pageNumber((index - startSeq + 1) / 2).page()
		want := page.Batches[(index-startSeq+1)%2]
		stored, pageErr := s.PageWith(index)
		batches, err := s.Batches(index)
		if err = errors.Join(err, pageErr); err != nil {
			return err
		}
		plaintext, err := s.Plaintext(batches[0])
		if !bytes.Equal(plaintext, want.Plaintext) || !bytes.Equal(stored.Statement, page.Statement) ||
			s.Membership().Roster[batches[0].Author] != want.Sender || batches[0].FirstSeq != want.FirstSeq {
			return fmt.Errorf("message %d is wrong: %w", index, err)
		}
	}
	return nil
}

func TestReplicaSurvivesAPowerCutAtEveryWrite(t *testing.T) {
	t.Parallel()
	var confirmed pageNumber
	work := func(disk vfs.FS) error {
		confirmed = 0
		for _, last := range []pageNumber{2, 10} {
			s, err := Open(replicaOptions(disk))
			if err != nil {
				return err
			}
			err = appendUpTo(s, last)
			confirmed = lastPage(s) // readers may have seen this much
			if err = errors.Join(err, s.Close()); err != nil {
				return err
			}
		}
		return nil
	}
	cutAtEveryWrite(t, func() *storetest.Disk { return storetest.NewDisk(t, testHome) }, work, func(disk vfs.FS) error {
		s, err := Open(replicaOptions(disk))
		if err != nil {
			return err
		}
		found := lastPage(s)
		if found < confirmed || found > confirmed+1 {
			err = fmt.Errorf("%d pages were shown, and %d are found", confirmed, found)
		}
		return errors.Join(err, verifyPages(s), appendUpTo(s, found+3), verifyPages(s), s.Close())
	})
}

// The roster here outgrows the one byte that a ciphertext's key has for its sender.
func TestReplicaPrunesWholePagesOfManySenders(t *testing.T) {
	t.Parallel()
	opts := replicaOptions(vfs.NewMem())
	s := mustOpen(t, opts)
	for last := range pageNumber(300) {
		check(t, errors.Join(appendUpTo(s, last), verifyPages(s)))
	}
	summary := s.Summary()
	if limit := uint64(opts.Retain); summary.HistoryBytes > limit+limit/32 || summary.HistoryBytes < limit/2 || summary.SegmentBytes > 3*limit {
		t.Errorf("it keeps %d bytes of history, and %d in segments", summary.HistoryBytes, summary.SegmentBytes)
	}
	if _, err := s.PageWith(summary.Oldest - 1); !errors.Is(err, ErrPruned) {
		t.Errorf("a pruned page gave %v", err)
	}
	seqs, err := s.SeqsBefore(summary.Oldest)
	check(t, err)
	if first, err := s.FirstAfter(seqs); first != summary.Oldest {
		t.Errorf("the cursor before index %d leads to %d: %v", summary.Oldest, first, err)
	}
}

func TestReplicaKeepsItsOpenSegmentThroughPruning(t *testing.T) {
	opts := replicaOptions(vfs.NewMem())
	s, seq := mustOpen(t, opts), uint64(startSeq)
	add := func(size int) {
		seq++
		check(t, s.Append(Page{Batches: []PlainBatch{plainBatchOf("old", seq, size)}}))
	}
	for add(2 * inlineLimit); s.Summary().Oldest == startSeq+1; {
		add(inlineLimit / 2)
	}
	add(2 * inlineLimit)
	batches, err := s.Batches(seq)
	check(t, err)
	_, err = s.Plaintext(batches[0])
	check(t, err)
}

func TestReplicaRefusesAGapAndARepeat(t *testing.T) {
	s := mustOpen(t, replicaOptions(vfs.NewMem()))
	for _, seq := range []uint64{startSeq, startSeq + 2} {
		if err := s.Append(Page{Batches: []PlainBatch{plainBatchOf("old", seq, 1)}, Trust: []byte("bad")}); err == nil {
			t.Errorf("seq %d was stored after seq %d", seq, startSeq)
		}
	}
	check(t, verifyPages(s))
}

func TestMembersAndReplicasRefuseEachOthersStores(t *testing.T) {
	member, replica := testOptions(t, vfs.NewMem()), replicaOptions(vfs.NewMem())
	check(t, errors.Join(mustOpen(t, member).Close(), mustOpen(t, replica).Close()))
	member.FS, replica.FS = replica.FS, member.FS
	for want, opts := range map[string]Options{"belongs to a replica": member, "a replica cannot use it": replica} {
		if _, err := Open(opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, and not %q", err, want)
		}
	}
}
