package store

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

var update = flag.Bool("update", false, "rewrite testdata/records.txt")

// records returns all keys and values after a step with a small ciphertext, and one
// with a large ciphertext.
func records(t testing.TB) (s *Store, pairs [][2][]byte) {
	s = mustOpen(t, testOptions(t, vfs.NewMem()))
	check(t, step(1).commit(s))
	check(t, step(5).commit(s))
	it, err := s.db.NewIter(nil)
	check(t, err)
	for it.First(); it.Valid(); it.Next() {
		pairs = append(pairs, [2][]byte{bytes.Clone(it.Key()), bytes.Clone(it.Value())})
	}
	check(t, it.Close())
	return s, pairs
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

// FuzzRecords requires whatever a decoder accepts to be the one encoding of its result.
func FuzzRecords(f *testing.F) {
	s, pairs := records(f)
	for _, pair := range pairs {
		f.Add(pair[0], pair[1])
	}
	f.Add([]byte{}, witness{1, 2}.encode())
	f.Fuzz(func(t *testing.T, key, value []byte) {
		for name, recode := range map[string]func(*codec.Reader) []byte{
			"summary": func(r *codec.Reader) []byte {
				s := Summary{Senders: make([]Sender, testMembers)}
				s.decode(r)
				return s.encode()
			},
			"ciphertext": func(r *codec.Reader) []byte {
				var c ciphertextRecord
				c.decode(r)
				return c.encode()
			},
			"history": func(r *codec.Reader) []byte {
				b := decodeBatch(key, r, s.Chronicle())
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
			"witness": func(r *codec.Reader) []byte {
				w := decodeWitness(r.Rest())
				r.Require(w != witness{})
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
