package store

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

const (
	testMembers = 4
	testHome    = "/home"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func testOptions(t testing.TB, disk vfs.FS) Options {
	text, err := os.ReadFile("../../keys/testdata/group.toml")
	check(t, err)
	group, err := keys.ParseGroup(text)
	check(t, err)
	return Options{Dir: testHome + "/data", FS: disk, Group: group, Member: group.Member(0).ID, Create: true}
}

// newRing returns a keyring for sealing batches. It belongs to another group, which a store cannot detect.
func newRing(t testing.TB) *keys.Keyring {
	homes, err := home.Testnet(t.TempDir(), 1, 0)
	check(t, err)
	ring, err := home.ReadKeyring(homes[0])
	check(t, err)
	return ring
}

func mustOpen(t testing.TB, opts Options) *Store {
	t.Helper()
	s, err := Open(opts)
	check(t, err)
	t.Cleanup(func() { _ = s.Close() }) // a test that checks this error closes the store itself
	return s
}

func latest(s *Store) *Epoch { return s.Epoch(s.Summary().Epoch) }

func nextSeqs(s *Store, count uint64) Seqs {
	return Seqs{s.Summary().Published + 1, s.Summary().Published + count}
}

// A step is the n-th write of a made-up run. It touches every kind of record. Its whole content is derived
// from n, so a store can be checked knowing only how many steps it has taken.
type step uint64

func (n step) slot() protocol.Slot {
	return protocol.Slot{Sender: int(n-1) % testMembers, Number: uint64(n-1)/testMembers + 1}
}

func (n step) ciphertext() keys.Ciphertext {
	data := make([]byte, [...]int{inlineLimit + 1, 1, inlineLimit, 3 * inlineLimit, 900}[n%5])
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8)}).Read(data)
	return keys.Ciphertext{Data: data, Digest: sha256.Sum256(data), Capsule: keys.Capsule{byte(n)}}
}

func (n step) frames() []protocol.Frame {
	return []protocol.Frame{
		{Kind: protocol.Ready, Slot: n.slot(), Digest: protocol.Digest{byte(n)}},
		{Kind: protocol.Ack, Slot: n.slot(), Share: protocol.Share{byte(n)}},
	}
}

// Every third batch is garbage, so n steps deliver n messages whenever 3 divides n.
func (n step) delivery() Delivery {
	return Delivery{Slot: n.slot(), Key: keys.BatchKey{byte(n)}, Messages: int(n % 3), Size: len(n.ciphertext().Data)}
}

func (n step) commit(s *Store) error { return latest(s).Commit(n.write(s)) }

func (n step) write(s *Store) Write {
	return Write{
		Records:    []protocol.Record{{Key: fmt.Append(nil, n-1)}, {Key: fmt.Append(nil, n), Value: []byte("last")}},
		Frames:     n.frames(),
		Held:       []*Held{latest(s).Hold(n.slot(), n.ciphertext())},
		Cursors:    map[int]wire.Cursor{1: {Position: uint64(n)}},
		Deliveries: []Delivery{n.delivery()},
		Sealed:     []Sealed{{Seqs: nextSeqs(s, 1), Slot: uint64(n), Key: keys.BatchKey{byte(n)}}},
		Keyed:      []Keyed{{hashOf(uint64(n)), Accepted{Seq: nextSeqs(s, 1).First}}},
	}
}

func lastStep(s *Store) step { return step(s.Summary().Published) }

// lowWater returns the low-water mark of a group in which every member has reached step n.
func (n step) lowWater() LowWaterMark {
	h := LowWaterMark{Passed: 2 * uint64(n), Acked: make([]uint64, testMembers)}
	for i := step(1); i <= n; i++ {
		h.Acked[i.slot().Sender] = i.slot().Number
	}
	return h
}

// advance commits steps up to last, and tidies after every fourth. It returns the last step that the store
// confirmed.
func advance(s *Store, last step) (step, error) {
	for n := lastStep(s) + 1; n <= last; n++ {
		if err := n.commit(s); err != nil {
			return n - 1, err
		}
		if n%4 == 0 {
			if err := latest(s).Tidy((n - 2).lowWater()); err != nil {
				return n, err
			}
		}
	}
	return last, nil
}

func mustAdvance(t testing.TB, s *Store, last step) {
	t.Helper()
	_, err := advance(s, last)
	check(t, err)
}

var errWrong = errors.New("the store returned wrong data")

// verify reads everything in a store, and compares it with the steps that the store claims to have.
func verify(s *Store) error {
	last, summary := lastStep(s), s.Summary()
	var hash wire.Hash
	var delivered uint64
	seqs := make([]uint64, testMembers)
	for n := step(1); n <= last; n++ {
		for i, f := range n.frames() {
			position := 2*uint64(n-1) + uint64(i)
			if hash = hash.Next(f); position+1 < summary.LogFloor {
				continue
			}
			if entries, err := latest(s).LogEntries(position); err != nil || entries[0] != (wire.Entry{Frame: f, Hash: hash}) {
				return wrongUnless(err, "frames", n)
			}
		}
		want := Batch{Delivery: n.delivery(), FirstIndex: delivered + 1, FirstSeq: seqs[n.slot().Sender] + 1}
		delivered += uint64(want.Messages)
		seqs[n.slot().Sender] += uint64(want.Messages)
		if err := n.verify(s, want, uint64(n) <= summary.prunedBatches); err != nil {
			return err
		}
	}
	for n := step(1); n <= last+1 && !s.opts.ReadOnly; n++ {
		if accepted, found := s.Accepted(hashOf(uint64(n))); found != (n <= last) || found && accepted.Seq != uint64(n) {
			return wrongUnless(nil, "idempotency key", n)
		}
	}
	if cursor, err := latest(s).Cursor(1); err != nil || cursor.Position != uint64(last) {
		return wrongUnless(err, "cursor", last)
	}
	sameSeqs := slices.EqualFunc(summary.Senders, seqs, func(s Sender, seq uint64) bool { return s.Seq == seq })
	if summary.Delivered != delivered || summary.LogEnd != 2*uint64(last) || summary.logHash != hash || !sameSeqs {
		return wrongUnless(nil, "summary", last)
	}
	return nil
}

func (n step) verify(s *Store, want Batch, pruned bool) error {
	if value, err := latest(s).Load(fmt.Append(nil, n)); err != nil || (value != nil) != (n == lastStep(s)) {
		return wrongUnless(err, "record", n)
	}
	if pruned {
		if want.Messages == 0 {
			return nil
		}
		if _, err := s.Batches(want.FirstIndex); !errors.Is(err, ErrPruned) {
			return wrongUnless(err, "pruned history", n)
		}
		return nil
	}
	c, err := latest(s).Committed(n.slot())
	if w := n.ciphertext(); err != nil || !bytes.Equal(c.Data, w.Data) || c.Digest != w.Digest || c.Capsule != w.Capsule {
		return wrongUnless(err, "ciphertext", n)
	}
	for i := range uint64(want.Messages) {
		got, err := s.Batches(want.FirstIndex + i)
		if err != nil || got[0].Delivery != want.Delivery || got[0].FirstIndex != want.FirstIndex || got[0].FirstSeq != want.FirstSeq {
			return wrongUnless(err, "history", n)
		}
	}
	return nil
}

func wrongUnless(err error, what string, n step) error {
	if err == nil {
		err = errWrong
	}
	return fmt.Errorf("%s of step %d: %w", what, n, err)
}

// files returns the content of every file under dir.
func files(t testing.TB, disk vfs.FS, dir string) map[string]string {
	names, err := disk.List(dir)
	check(t, err)
	found := map[string]string{}
	for _, name := range names {
		path := disk.PathJoin(dir, name)
		info, err := disk.Stat(path)
		if errors.Is(err, os.ErrNotExist) {
			continue // Pebble has just removed it
		}
		if check(t, err); info.IsDir() {
			for path, content := range files(t, disk, path) {
				found[path] = content
			}
		} else if file, err := disk.Open(path); err == nil {
			var content bytes.Buffer
			_, err = content.ReadFrom(file)
			check(t, errors.Join(err, file.Close()))
			found[path] = content.String()
		}
	}
	return found
}

func overwrite(t testing.TB, disk vfs.FS, path, content string) {
	file, err := disk.Create(path, vfs.WriteCategoryUnspecified)
	check(t, err)
	_, err = file.Write([]byte(content))
	check(t, errors.Join(err, file.Close()))
}
