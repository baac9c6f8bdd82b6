package signing

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
)

func TestASignerRefusesWhatItCannotVouchFor(t *testing.T) {
	simulate(t, 4, func(w *world) {
		a, b, c, d := w.nodes[0], w.nodes[1], w.nodes[2], w.nodes[3]
		w.say("one", "two")
		w.change(a, b, c)
		d.SetPosition(Position{Group: w.epochs[0]}) // its store has moved on before its manager has
		w.fill(2*maxRangeBytes/pageBytes + 1)
		stranger, last := w.newNode(), a.data.Summary().Delivered
		stranger.Service = New(w.Context(), Config{First: w.group().FirstID(), Host: stranger.host, IsOld: a.cfg.IsOld})
		defer stranger.Close()
		author, _ := a.data.Membership().Author(w.group().Member(0).ID)
		base := a.data.Membership().Seqs()[author]
		page := func(epoch uint64, r seqRange) func(*request) {
			return func(q *request) { q.kind, q.pageEpoch, q.ranges = askPage, epoch, []seqRange{r} }
		}
		for _, test := range []struct {
			name     string
			from, to *node
			edit     func(*request)
			want     error
		}{
			{"a good request", a, b, func(*request) {}, nil},
			{"a good page", a, b, page(1, seqRange{author, base, base + 2}), nil},
			{"a stranger", stranger, b, func(*request) {}, errSilent},
			{"a stranger who wants the chain", stranger, b, func(q *request) { q.kind = askChain }, errSilent},
			{"a former member", d, b, func(*request) {}, errSilent},
			{"a signer that has left", a, d, func(*request) {}, errOtherEpoch},
			{"an ended epoch", a, b, func(q *request) { q.epoch, q.epochID = 0, w.epochs[0].ID() }, errOtherEpoch},
			{"a later epoch", a, b, func(q *request) { q.epoch++ }, errOtherEpoch},
			{"a rival epoch", a, b, func(q *request) { q.epochID[0]++ }, errOtherEpoch},
			{"an undelivered message", a, b, page(1, seqRange{author, base + last - 3, base + last}), errBehind},
			{"an unknown author", a, b, func(q *request) { q.ranges[0].author = 4 }, errBehind},
			{"the floor of an earlier epoch", a, b, page(0, seqRange{author, base, base + 1}), errMalformed},
			{"too long a range", a, b, page(1, seqRange{author, base, base + last - 2}), errMalformed},
			{"an unknown kind", a, b, func(q *request) { q.kind = askChain + 1 }, errMalformed},
		} {
			q := w.proofRequest(askProof, 1)
			test.edit(&q)
			if _, err := test.from.exchange(w.Context(), test.to.id.ID(), q); !errors.Is(err, test.want) {
				w.Errorf("%s: got %v, want %v", test.name, err, test.want)
			}
		}

		// A member that is dismissed never finishes its last epoch, so its store still lists it.
		b.SetPosition(Position{Group: w.group(), Left: true})
		if _, err := a.exchange(w.Context(), b.id.ID(), w.proofRequest(askProof, 1)); !errors.Is(err, errOtherEpoch) {
			w.Errorf("a dismissed signer: got %v", err)
		}
	})
}

func TestDamageThatAPeerAsksForDoesNotStopTheSigner(t *testing.T) {
	simulate(t, 4, func(w *world) {
		text := strings.Repeat("x", 200<<10)
		w.say(text)
		a, b := w.nodes[0], w.nodes[1]
		b.stop()
		for _, path := range must(filepath.Glob(filepath.Join(b.opts.Dir, "batches", "*.seg"))) {
			data := must(os.ReadFile(path))
			data[100<<10]++
			check(w, os.WriteFile(path, data, 0o600))
		}
		w.start(b)
		if _, err := a.exchange(w.Context(), b.id.ID(), w.proofRequest(askProof, 1)); !errors.Is(err, errPruned) || b.data.Err() != nil {
			w.Fatalf("the answer is %v, and the signer's store has the error %v", err, b.data.Err())
		}
		if _, err := b.data.TryPlaintext(must(b.data.Batches(1))[0]); !errors.Is(err, store.ErrDamaged) {
			w.Fatalf("nothing is damaged: %v", err)
		}
		w.requireProof(a, 1, text)
	})
}

func TestAPeerThatDoesNotReadHoldsOneMessageAndFewStreams(t *testing.T) {
	simulate(t, 4, func(w *world) {
		w.say(strings.Repeat("x", batch.MaxBytes/2))
		a, b, c := w.nodes[0], w.nodes[1], w.nodes[2]
		var streams []network.Stream
		for range maxStreams + 3 {
			stream := must(a.host.NewStream(w.Context(), b.id.ID(), ProtocolID(w.group().FirstID())))
			defer func() { _ = stream.Reset() }()
			check(w, writeRecord(stream, w.proofRequest(askMessage, 1).encode()))
			streams = append(streams, stream)
		}
		time.Sleep(streamTimeout / 2)
		answered, reset := 0, 0
		for _, stream := range streams {
			_ = stream.SetReadDeadline(time.Now().Add(time.Millisecond))
			if _, err := stream.Read(make([]byte, 1)); err == nil {
				answered++
			} else if errors.Is(err, network.ErrReset) {
				reset++
			}
		}
		if answered != 1 || reset != 3 {
			w.Errorf("%d answers are under way, and %d streams were refused", answered, reset)
		}
		must(c.exchange(w.Context(), b.id.ID(), w.proofRequest(askMessage, 1)))
	})
}
