package history

import (
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
)

var (
	firstBatch = &wantedBatch{entry: merge.Entry{Slot: 1}}
	firstPage  = []merge.Request{{UpTo: 1, Limit: 1}}
)

func (w *world) channelTo(from, to *node, number byte) *channel {
	cfg := w.config(from)
	l := &channel{cfg: &cfg, member: to.id.ID(), number: number}
	w.tb.Cleanup(l.close)
	return l
}

// pair returns a member that has one batch, and a newcomer.
func pair(t *testing.T) (w *world, newcomer, member *node) {
	testhost.Parallel(t)
	w = newWorld(t, 1)
	w.deliver([]sealed{w.seal(0, 1, 10)}, w.members...)
	newcomer, old := w.join()
	return w, newcomer, old[0]
}

// In each round the peer is allowed for one more check, until it gets two answers.
func TestOnlyMembersAreServed(t *testing.T) {
	w, newcomer, member := pair(t)
	var yeses atomic.Int64
	stop := Serve(member.host, w.group.FirstID(), member.store, func(id peer.ID) bool {
		return id == newcomer.id.ID() && yeses.Add(-1) >= 0
	})
	defer stop()
	// The server checks the peer when the stream opens, and then at each request and at each write.
	for allowed, want := range []int{0, 0, 0, 1, 1, 2} {
		yeses.Store(int64(allowed))
		l, got := w.channelTo(newcomer, member, listChannel), 0
		for got < 3 {
			if _, err := l.list(t.Context(), firstPage); err != nil {
				break
			}
			got++
		}
		if got != want {
			t.Errorf("allowed %d times, it had %d answers, want %d", allowed, got, want)
		}
	}
}

func TestALeaverGetsNothingOfLaterEpochs(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 2)
	member, leaver := w.members[0], w.members[1]
	w.deliver([]sealed{w.seal(0, 1, 10)}, w.members...)
	w.change(member)
	w.deliver([]sealed{w.seal(0, 1, 10)}, member)
	w.serve(member)
	pages := must(w.channelTo(leaver, member, listChannel).list(t.Context(), []merge.Request{{UpTo: 1, Limit: 2}, {UpTo: 2, Limit: 2}}))
	if len(pages[0].Entries) != 1 || len(pages[1].Entries) != 0 {
		t.Fatalf("want only its own epoch listed, got %+v", pages)
	}
	later := &wantedBatch{entry: merge.Entry{Epoch: 1, Slot: 1}}
	answers := must(w.channelTo(leaver, member, listChannel+1).fetch(t.Context(), []*wantedBatch{{entry: pages[0].Entries[0]}, later}))
	if answers[0].data == nil || answers[1].data != nil {
		t.Errorf("want only its own epoch's ciphertext, got %+v", answers)
	}

	// The server must not even read what it will not send, because such reads are not charged to the rate
	// limit. A closed store makes any read fail.
	check(t, member.store.Close())
	must(w.channelTo(leaver, member, listChannel).list(t.Context(), []merge.Request{{UpTo: 2, Limit: 1}}))
	must(w.channelTo(leaver, member, listChannel+1).fetch(t.Context(), []*wantedBatch{later}))
}

func TestWhatIsNotHereYetIsNotCalledPruned(t *testing.T) {
	w, newcomer, member := pair(t)
	w.serve(member, newcomer)
	lists, ciphertexts := w.channelTo(newcomer, member, listChannel), w.channelTo(newcomer, member, listChannel+1)
	pages := must(lists.list(t.Context(), []merge.Request{{UpTo: 2, Limit: 1}, {Author: 99, UpTo: 1, Limit: 1}}))
	pages = append(pages, must(w.channelTo(member, newcomer, listChannel).list(t.Context(), firstPage))...)
	for _, p := range pages {
		if len(p.Entries) > 0 || p.Oldest != 0 {
			t.Errorf("got %+v", p)
		}
	}
	answers := must(ciphertexts.fetch(t.Context(), []*wantedBatch{{author: 1, entry: merge.Entry{Epoch: 1, Slot: 1}}}))
	answers = append(answers, must(w.channelTo(member, newcomer, listChannel+1).fetch(t.Context(), []*wantedBatch{firstBatch}))...)
	for _, a := range answers {
		if a.pruned || a.data != nil {
			t.Errorf("got %+v", a)
		}
	}
}

func TestAChannelHasOneStream(t *testing.T) {
	w, newcomer, member := pair(t)
	w.serve(member)
	older, newer := w.channelTo(newcomer, member, listChannel), w.channelTo(newcomer, member, listChannel)
	must(older.list(t.Context(), firstPage))
	must(newer.list(t.Context(), firstPage))
	if _, err := older.Read(make([]byte, 1)); !errors.Is(err, network.ErrReset) {
		t.Errorf("the older stream got %v", err)
	}
}

func TestStreamsOfAPeerAreLimited(t *testing.T) {
	w, newcomer, member := pair(t)
	w.serve(member)
	ended := make(chan error, maxStreams+1)
	for range maxStreams + 1 {
		l := w.channelTo(newcomer, member, listChannel)
		check(t, l.open(t.Context()))
		_, _ = l.stream.Write([]byte{version})
		l.extendDeadline()
		go func(stream network.Stream) {
			_, err := stream.Read(make([]byte, 1))
			ended <- err
		}(l.stream)
	}
	if err := <-ended; !errors.Is(err, network.ErrReset) {
		t.Errorf("one stream too many got %v", err)
	}
}

func TestNewStreamsBringNoNewAllowance(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const requests = 30
		w, newcomer, member := pair(t)
		w.serve(member)
		began, nobodys := time.Now(), slices.Repeat([]*wantedBatch{{author: 99}}, runBatches)
		for range requests {
			must(w.channelTo(newcomer, member, listChannel+1).fetch(t.Context(), nobodys))
		}
		least := (requests*runBatches*lookupCost - peerBurstBytes) * time.Second / peerBytesPerSecond
		if took := time.Since(began); took < least {
			t.Errorf("served in %v what takes %v", took, least)
		}
	})
}

func TestBadRequestsEndTheStream(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w, newcomer, member := pair(t)
		w.serve(member)
		for name, c := range map[string]struct {
			channel byte
			request []byte
		}{
			"no such lane":  {numChannels, []byte{0, 0, 1}},
			"empty":         {listChannel, nil},
			"page too long": {listChannel, encodeRequests([]merge.Request{{UpTo: 1, Limit: merge.MaxPage + 1}})},
			"run too long":  {listChannel + 1, encodeLocations(make([]location, runBatches+1))},
			"too large":     {listChannel + 1, make([]byte, maxRequest+1)},
		} {
			err := w.channelTo(newcomer, member, c.channel).exchange(t.Context(), c.request, func(r io.Reader) error {
				_, err := readBytes(r, 1)
				return err
			})
			if !errors.Is(err, network.ErrReset) {
				t.Errorf("%s: got %v", name, err)
			}
		}
		w.copyTo(newcomer)
		w.verifyWhole(newcomer)
	})
}
