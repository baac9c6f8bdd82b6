package signing

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/proof"
)

// follow reads verified pages at n from the beginning, and returns how many messages it has had.
func (w *world) follow(n *node, afterPage func()) *atomic.Int64 {
	count, v := new(atomic.Int64), must(proof.NewVerifier(w.trust(), proof.Query{}))
	w.inBackground(func(ctx context.Context) {
		err := n.Pages(ctx, 1, nil, true, func(page proof.Page) bool {
			count.Add(int64(len(must(v.Verify(page)))))
			afterPage()
			return true
		})
		if ctx.Err() == nil {
			w.Error(err)
		}
	})
	return count
}

func TestALiveStreamKeepsUpWhileOldPagesYieldToTheBroadcast(t *testing.T) {
	simulate(t, 4, func(w *world) {
		const perBatch, size, pause, batches = 64, 8 << 10, 8 * time.Millisecond, 150 // 2.6 times busyRate
		texts := make([]string, perBatch)
		for i := range texts {
			texts[i] = strings.Repeat("x", size)
		}
		n := w.nodes[0]
		live, old := w.follow(n, func() {}), new(atomic.Int64)
		for i := range batches {
			if w.say(texts...); i == batches/3 { // by now the members have measured the load
				w.inBackground(func(ctx context.Context) {
					for ctx.Err() == nil {
						_ = n.Pages(ctx, 1, nil, false, func(page proof.Page) bool {
							old.Add(int64(len(page.Messages)))
							return true
						})
					}
				})
			}
			time.Sleep(pause)
		}
		allowed := int64((batches*2/3*pause + 2*burstTime).Seconds() * busyRate / size)
		if lag := batches*perBatch - live.Load(); lag > 4*perBatch || old.Load() > allowed || old.Load() < allowed/3 {
			w.Errorf("the live stream is %d messages behind, and the other has read %d of about %d", lag, old.Load(), allowed)
		}
	})
}

func TestAPeerThatAsksFlatOutIsSlowedDown(t *testing.T) {
	simulate(t, 4, func(w *world) {
		w.say("one")
		a, b := w.nodes[0], w.nodes[1]
		askFor := func(span time.Duration) (count int) {
			for end := time.Now().Add(span); time.Now().Before(end) && count < 1000; count++ {
				must(a.exchange(w.Context(), b.id.ID(), w.proofRequest(askProof, 1)))
			}
			return count
		}
		const span = 50 * time.Millisecond
		if count := askFor(span); count > int((span+burstTime)/leastCharge/2)+2 {
			w.Errorf("in a quiet group, it got %d signatures", count)
		}
		time.Sleep(loadPeriod)
		w.say(make([]string, busyMessages)...)
		if count := askFor(span); float64(count) > (span+burstTime).Seconds()*busyRate/requestCost+2 {
			w.Errorf("in a busy group, it got %d signatures", count)
		}
	})
}

func TestAReaderOfOnePageCostsOneRequest(t *testing.T) {
	simulate(t, 4, func(w *world) {
		w.fill(6)
		requests := w.countRequests(w.members[1])
		for wanted, most := range map[int]int64{1: 1, 2: 2 + readAhead} {
			pages := 0
			check(w, w.members[0].Pages(w.Context(), 1, nil, false, func(proof.Page) bool {
				time.Sleep(time.Second)
				pages++
				return pages < wanted
			}))
			if got := requests.Swap(0); got != most {
				w.Errorf("%d pages took %d requests, and not %d", wanted, got, most)
			}
		}
	})
}

func TestFollowersShareTheirPagesEvenIfSomeAreBehind(t *testing.T) {
	simulate(t, 4, func(w *world) {
		const messages = 20
		w.say("first")
		n, requests := w.members[0], w.countRequests(w.members[1])
		var counts []*atomic.Int64
		for i := range 10 {
			counts = append(counts, w.follow(n, func() { time.Sleep(time.Duration(i) * time.Second) }))
		}
		for range messages - 1 {
			time.Sleep(100 * time.Millisecond)
			w.say(strings.Repeat("x", pageBytes/4))
		}
		time.Sleep(messages * 10 * time.Second)
		for _, count := range counts {
			if count.Load() != messages || requests.Load() > messages {
				w.Fatalf("a follower has %d messages, after %d requests", count.Load(), requests.Load())
			}
		}
	})
}

func TestAFollowerDoesNotGetAnothersErrPruned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var shared sharedPages
		fits := func(*page) bool { return true }
		go func() {
			_, err := shared.get(t.Context(), gatheringKey{}, fits, func() (*page, error) {
				time.Sleep(time.Second)
				return nil, store.ErrPruned
			})
			if !errors.Is(err, store.ErrPruned) {
				t.Error(err)
			}
		}()
		synctest.Wait()
		_, err := shared.get(t.Context(), gatheringKey{}, fits, func() (*page, error) { return new(page), nil })
		check(t, err)
	})
}
