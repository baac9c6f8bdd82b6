package history

import (
	"bytes"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
)

// joined returns a group of four with some history, and a newcomer to it.
func joined(t *testing.T) (w *world, newcomer *node, old []*node) {
	w = newWorld(t, 4)
	w.deliver(w.sealMany(400), w.members...)
	newcomer, old = w.join()
	return w, newcomer, old
}

func TestOneMemberCannotSpoilCiphertexts(t *testing.T) {
	for name, send := range map[string]func(v *session, out io.Writer, truth []byte) error{
		"wrong bytes": func(_ *session, out io.Writer, truth []byte) error {
			truth[4]++ // the first byte after the size
			_, err := out.Write(truth)
			return err
		},
		"too large": func(_ *session, out io.Writer, _ []byte) error { return writeSize(out, 1<<30) },
		"has none yet": func(_ *session, out io.Writer, _ []byte) error {
			_, err := out.Write(bytes.Repeat([]byte{0, 0, 0, sizeNotYet}, runBatches))
			return err
		},
		"stalls": func(v *session, _ io.Writer, truth []byte) error {
			_, err := v.stream.Write(truth[:len(truth)/2])
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			testhost.Simulate(t, func(t *testing.T) {
				w, newcomer, old := joined(t)
				var asked atomic.Bool
				w.serveBadly(old[0], func(v *session, out io.Writer, request []byte) error {
					asked.Store(true)
					var truth bytes.Buffer
					if err := v.sendCiphertexts(&truth, request); err != nil {
						return err
					}
					return send(v, out, truth.Bytes())
				})
				w.serve(old[1:]...)
				w.copyTo(newcomer)
				w.verifyWhole(newcomer)
				if !asked.Load() {
					t.Error("the liar was never asked")
				}
			})
		})
	}
}

func TestCopyGoesAsFarAsTwoMembersKeep(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w, newcomer, old := joined(t)
		w.prune(old[1], 1)
		w.prune(old[2], 500_000)
		w.prune(old[3], 1_000_000)
		w.serve(old...)
		w.copyTo(newcomer)
		if got, want := w.verify(newcomer), old[3].store.Summary().Oldest; got != want || want == 1 {
			t.Errorf("history begins at %d, want %d and not 1", got, want)
		}
	})
}

func TestCopyEndsAtCiphertextsPrunedAfterListing(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w, newcomer, old := joined(t)
		for _, n := range old {
			w.serveBadly(n, func(v *session, out io.Writer, request []byte) error {
				for _, l := range must(decodeLocations(request)) {
					a := answer{pruned: true}
					if l.slot > 90 {
						a.data = must(v.store.Stored(l.author, l.epoch, l.slot))
					}
					if err := writeAnswer(out, a); err != nil {
						return err
					}
				}
				return nil
			})
		}
		w.copyTo(newcomer)
		want := newcomer.store.Summary().Delivered + 1
		for i := len(w.history) - 1; w.history[i].Slot.Number > 90; i-- {
			want -= uint64(w.history[i].Messages)
		}
		if got := w.verify(newcomer); got != want {
			t.Errorf("history begins at %d, want %d", got, want)
		}
	})
}

func TestCopyStopsAtRetain(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w, newcomer, old := joined(t)
		w.reopen(newcomer, 500_000)
		w.serve(old...)
		w.copyTo(newcomer)
		w.verify(newcomer)
		if size := newcomer.store.Summary().HistoryBytes; size < 500_000 || size > 800_000 {
			t.Errorf("copied %d bytes to keep 500,000", size)
		}
	})
}

func TestBatchThatDoesNotHoldItsCount(t *testing.T) {
	for name, spoil := range map[string]func(*sealed){
		"count": func(b *sealed) { b.Messages++ },
		"key":   func(b *sealed) { b.Key[0]++ },
	} {
		t.Run(name, func(t *testing.T) {
			testhost.Simulate(t, func(t *testing.T) {
				w := newWorld(t, 1)
				b := w.seal(0, 2, 10)
				spoil(&b)
				w.deliver([]sealed{b}, w.members...)
				newcomer, old := w.join()
				w.serve(old...)
				result, cancel := w.start(newcomer)
				defer cancel()
				err, summary := <-result, newcomer.store.Summary()
				if err == nil || !strings.Contains(err.Error(), "node0 at seq 1 does not hold") || summary.Oldest <= summary.Delivered {
					t.Errorf("got %v, and history from %d", err, summary.Oldest)
				}
			})
		})
	}
}
