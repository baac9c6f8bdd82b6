package history

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
)

// joined returns a group of four with some history, and a newcomer to it.
func joined(t *testing.T) (w *world, newcomer *node, old []*node) {
	w = newWorld(t, 4)
	w.deliver(w.sealMany(400), w.members...)
	newcomer, old = w.join()
	return w, newcomer, old
}

func TestCopyFromTheOnlyMember(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.deliver(append(w.sealMany(2*runBatches), w.seal(0, 1, 4<<20)), w.members...)
		newcomer, old := w.join()
		w.serve(old...)
		w.copyTo(newcomer)
		w.verifyWhole(newcomer)
		w.copyTo(newcomer) // with nothing left to do
	})
}

func TestCopyWhileDelivering(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w, newcomer, old := joined(t)
		w.serve(old...)
		result, cancel := w.start(newcomer)
		defer cancel()
		for range 10 {
			w.deliver(w.sealMany(10), w.members...)
			time.Sleep(2 * time.Millisecond) // or the copy, in virtual time, would not move meanwhile
		}
		check(t, <-result)
		w.verifyWhole(newcomer)
	})
}

func TestRejoinWithAnotherMemberSilent(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w := newWorld(t, 4)
		w.deliver(w.sealMany(100), w.members...)
		old := w.members
		old[0].store = nil
		w.change(old...)
		old[1].host.SetStreamHandler(ProtocolID(w.group.FirstID()), func(s network.Stream) { _, _ = io.Copy(io.Discard, s) })
		w.serve(old[2:]...)
		w.copyTo(old[0])
		w.verifyWhole(old[0])
	})
}

func TestForgedHistoryIsNotCopied(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w := newWorld(t, 4)
		batches := w.sealMany(200)
		w.deliver(batches, w.members[1:]...)
		forged := slices.Clone(batches)
		slices.SortStableFunc(forged, func(x, y sealed) int { return x.Slot.Sender - y.Slot.Sender })
		for i := 0; i < len(forged); i += 2 {
			forged[i] = w.sealFor(forged[i].Slot, forged[i].Messages, 10, 'x')
		}
		w.deliver(forged, w.members[0])
		newcomer, old := w.join()
		w.serve(old[:3]...)
		w.copyTo(newcomer)
		w.verifyWhole(newcomer)
	})
}

func TestOneMemberCannotSpoilCiphertexts(t *testing.T) {
	for name, send := range map[string]func(v *visit, out io.Writer, truth []byte) error{
		"wrong bytes": func(_ *visit, out io.Writer, truth []byte) error {
			truth[4]++ // the first after the size
			_, err := out.Write(truth)
			return err
		},
		"too large": func(_ *visit, out io.Writer, _ []byte) error { return writeSize(out, 1<<30) },
		"stalls": func(v *visit, _ io.Writer, truth []byte) error {
			_, err := v.stream.Write(truth[:len(truth)/2])
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			testhost.Simulate(t, func(t *testing.T) {
				w, newcomer, old := joined(t)
				var asked atomic.Bool
				w.serveBadly(old[0], func(v *visit, out io.Writer, request []byte) error {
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
			w.serveBadly(n, func(v *visit, out io.Writer, request []byte) error {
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

// Only one member has epoch 0 at first, while three are still copying it themselves.
func TestCopyWaitsForMembersThatAreCopyingAndResumes(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w := newWorld(t, 4)
		w.deliver(w.sealMany(100), w.members...)
		founders, early := w.members, []*node{w.newNode(), w.newNode(), w.newNode()}
		w.change(append(early, founders[0])...)
		w.deliver(w.sealMany(100), w.members...)
		newcomer, old := w.join()
		w.serve(append(founders[1:], old...)...)

		result, cancel := w.start(newcomer)
		w.awaitOldest(newcomer, newcomer.store.Membership().Before(1)+1, result)
		for _, n := range early {
			l := w.laneTo(newcomer, n, listLane+1)
			if got := must(l.fetch(t.Context(), []*wanted{firstBatch})); got[0].pruned {
				t.Error("a member that is copying calls a ciphertext pruned")
			}
		}
		cancel()
		if err := <-result; !errors.Is(err, context.Canceled) {
			t.Fatalf("copying ended with %v", err)
		}

		w.reopen(newcomer, 0)
		result, cancel = w.start(newcomer)
		defer cancel()
		w.copyTo(early[0])
		check(t, <-result)
		w.verifyWhole(newcomer)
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

// All four members and the newcomer run in this process. Messages have 256 bytes.
func BenchmarkCopy(b *testing.B) {
	for _, c := range []struct{ batches, messages int }{{30_000, 1}, {10_000, 30}, {500, 2000}} {
		b.Run(fmt.Sprint(c.messages, "-a-batch"), func(b *testing.B) {
			w := newWorld(b, 4)
			for range c.batches / 100 {
				var batches []sealed
				for i := range 100 {
					batches = append(batches, w.seal(i%4, c.messages, 256))
				}
				w.deliver(batches, w.members...)
				w.history = nil
			}
			newcomer, old := w.join()
			w.serve(old...)
			for b.Loop() {
				w.create(newcomer, old[0].store.Membership())
				w.copyTo(newcomer)
			}
			b.ReportMetric(float64(b.N*c.batches*c.messages)/b.Elapsed().Seconds(), "messages/s")
		})
	}
}
