package store

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

var update = flag.Bool("update", false, "rewrite testdata/records.txt")

// records returns sample records of every kind. First come those of a store after one step with a small
// ciphertext and one with a large one. Then come the records that a change of epoch adds, those of a
// newcomer, and that of a migration. It also returns the newcomer's store.
func records(t testing.TB) (s *Store, pairs [][2][]byte) {
	collect := func(s *Store) {
		for _, pair := range allRecords(t, s) {
			if !slices.ContainsFunc(pairs, func(seen [2][]byte) bool { return reflect.DeepEqual(seen, pair) }) {
				pairs = append(pairs, pair)
			}
		}
	}
	opts := testOptions(t, vfs.NewMem())
	s = mustOpen(t, opts)
	check(t, errors.Join(step(1).commit(s), step(5).commit(s)))
	collect(s)

	opts.FS, opts.Member = vfs.NewMem(), opts.Group.Member(1).ID
	changed, successor := mustOpen(t, opts), opts.Group.Renewal()
	void, key := newScenario(t, 1).ring.SealWithKey(1, append(make([]byte, keys.SealPrefix), "\x04void"...))
	check(t, errors.Join(
		latest(changed).Commit(Write{
			Held:       []*Held{latest(changed).Hold(protocol.Slot{Sender: 1, Number: 1}, void)},
			Sealed:     []Sealed{{Seqs: Seqs{1, 1}, Slot: 1, Key: key}},
			Keyed:      []Keyed{{Hash{1}, Accepted{Hash{2}, 1}}},
			Deliveries: []Delivery{step(1).delivery()},
		}),
		changed.Advance(successor, []uint64{1, 0, 0, 0})))
	kept := slices.DeleteFunc(allRecords(t, changed), func(pair [2][]byte) bool { return !bytes.ContainsAny(pair[0][:1], "FIMNQ") })
	pairs = append(pairs, kept...) // the other records contain random bytes

	opts.FS, opts.Outcome = vfs.NewMem(), changed.Membership()
	newcomer := mustOpen(t, opts)
	check(t, errors.Join(
		step(5).commit(newcomer),
		latest(newcomer).Commit(Write{Statements: [][]byte{[]byte("said")}, Marks: map[int]wire.Mark{2: {Position: 1}}}),
		newcomer.InsertCopied([]Copied{{Listed: Listed{Slot: 1, FirstSeq: 1, Messages: 1}, Data: []byte("copied"), Unproven: true}}, false)))
	collect(newcomer)
	return newcomer, append(pairs, [2][]byte{migrationKey(), (&migration{3, 2, []uint64{2, 0, 0, 0}}).encode()})
}

func allRecords(t testing.TB, s *Store) (pairs [][2][]byte) {
	it, err := s.db.NewIter(nil)
	check(t, err)
	for it.First(); it.Valid(); it.Next() {
		pairs = append(pairs, [2][]byte{bytes.Clone(it.Key()), bytes.Clone(it.Value())})
	}
	check(t, it.Close())
	return pairs
}

func TestGoldenRecords(t *testing.T) {
	s, pairs := records(t)
	var got []byte
	for _, pair := range pairs {
		got = fmt.Appendf(got, "%c %x\n  %x\n", pair[0][0], pair[0][1:], pair[1])
	}
	stored := files(t, s.opts.FS, s.opts.Dir)
	got = fmt.Appendf(got, "%s\n  %x\n", witnessFile, stored[s.opts.Dir+"/"+witnessFile])
	got = fmt.Appendf(got, "%s\n%s", labelFile, stored[s.opts.Dir+"/"+labelFile])
	if *update {
		check(t, os.WriteFile("testdata/records.txt", got, 0o644))
	}
	want, err := os.ReadFile("testdata/records.txt")
	if check(t, err); !bytes.Equal(got, want) {
		t.Errorf("the format has changed, which needs a new version; got:\n%s", got)
	}
}

// FuzzRecords checks that each record has only one encoding: whatever a decoder accepts must encode to the
// same bytes again.
func FuzzRecords(f *testing.F) {
	s, pairs := records(f)
	for _, pair := range pairs {
		f.Add(pair[0], pair[1])
	}
	f.Add([]byte{}, syncRecord{1, 2}.encode())
	f.Add(rosterKey(), (&roster{self: "self", people: []membership.Person{{ID: "old"}, {ID: "new", Name: "ann"}}, start: []uint64{5}}).encode())
	f.Add(pageKey(1), (&StoredPage{First: 1, Statement: []byte("text"), bytes: 9}).encode())
	record, header := beginRedo(7)
	f.Add([]byte{}, record.appendEntry(header, []byte("write")))
	f.Fuzz(func(t *testing.T, key, value []byte) {
		for name, recode := range map[string]func(*codec.Reader) []byte{
			"summary": func(r *codec.Reader) []byte {
				s := Summary{Senders: make([]Sender, testMembers), Epoch: 1}
				s.decode(r)
				return s.encode()
			},
			"summary of format 1": func(r *codec.Reader) []byte {
				s := Summary{Senders: make([]Sender, testMembers)}
				s.decodeFormat1(r)
				return s.encodeFormat1()
			},
			"author": func(r *codec.Reader) []byte {
				var p historyRef
				p.decode(r)
				return p.encode()
			},
			"idempotency key": func(r *codec.Reader) []byte {
				var k Keyed
				k.decode(r)
				return k.encode()
			},
			"migration": func(r *codec.Reader) []byte {
				m := migration{delivered: make([]uint64, testMembers)}
				m.decode(r)
				return m.encode()
			},
			"roster": func(r *codec.Reader) []byte {
				var known roster
				if known.decode(r); len(known.start) <= len(known.people) {
					new(Summary).enterRoster(known)
				}
				return known.encode()
			},
			"page": func(r *codec.Reader) []byte {
				p := decodePage(pageKey(1), r)
				return p.encode()
			},
			"kept":     func(r *codec.Reader) []byte { return decodeKept(r, testMembers).encodeKept() },
			"uncopied": func(r *codec.Reader) []byte { return appendNumbers(nil, decodeNumbers(r, testMembers)...) },
			"mark":     func(r *codec.Reader) []byte { return wire.AppendMark(nil, decodeMark(r)) },
			"ciphertext": func(r *codec.Reader) []byte {
				var c ciphertextRecord
				c.decode(r)
				return c.encode()
			},
			"history": func(r *codec.Reader) []byte {
				b := decodeBatch(key, r, s.Membership())
				return b.encode()
			},
			"segment": func(r *codec.Reader) []byte { return decodeSegmentRecord(r, testMembers).encode() },
			"cursor":  func(r *codec.Reader) []byte { return wire.ReadCursor(r).Append(nil) },
			"log": func(r *codec.Reader) []byte {
				b := bytes.Clone(value[:min(len(value), len(wire.Hash{}))])
				for _, e := range appendLogRecord(nil, r, testMembers) {
					b = wire.AppendStored(b, e.Frame)
				}
				return b
			},
			"redo": func(r *codec.Reader) []byte {
				after, writes := decodeRedo(r.Rest())
				if r.Require(writes != nil); writes == nil {
					return nil
				}
				b := withNumber(bytes.Clone(value[:redoSaltSize]), after)
				record := redo{checksum: crc32.Checksum(b, castagnoli)}
				for _, write := range writes {
					b = record.appendEntry(b, write)
				}
				return append(b, value[len(b):]...)
			},
			"witness": func(r *codec.Reader) []byte {
				w := decodeSyncRecord(r.Rest())
				r.Require(w != syncRecord{})
				return w.encode()
			},
		} {
			r := codec.NewReader(value)
			if again := recode(r); r.Finish() == nil && !bytes.Equal(again, value) {
				t.Errorf("%s: %x came back as %x", name, value, again)
			}
		}
	})
}
