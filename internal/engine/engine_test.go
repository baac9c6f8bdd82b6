package engine

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/libp2p/go-libp2p"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A soloGroup holds everything that an engine needs for a group of one member. While stalling is true, each
// sync blocks until it receives from step.
type soloGroup struct {
	*testing.T
	cfg      Config
	stalling atomic.Bool
	stalled  atomic.Int32
	step     chan struct{}
	resume   func()
}

func newSoloGroup(t *testing.T) *soloGroup {
	t.Parallel()
	s := &soloGroup{T: t, step: make(chan struct{})}
	s.resume = sync.OnceFunc(func() { close(s.step) })
	homes, err := home.Testnet(t.TempDir(), 1, 0)
	s.check(err)
	ring, err := home.ReadKeyring(homes[0])
	s.check(err)
	disk := errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if (op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData) && s.stalling.Load() {
			s.stalled.Add(1)
			<-s.step
		}
		return nil
	}))
	st, err := store.Open(store.Options{Dir: t.TempDir(), FS: disk, Group: ring.Group(), Member: ring.Identity().ID(), Create: true})
	s.check(err)
	h, err := libp2p.New(libp2p.Identity(ring.Identity().PrivKey()), libp2p.NoListenAddrs, libp2p.DisableMetrics())
	s.check(err)
	t.Cleanup(func() { s.check(errors.Join(st.Close(), h.Close())) })
	counter := prometheus.NewCounter(prometheus.CounterOpts{Name: "count"})
	s.cfg = Config{Keyring: ring, Store: st.Epoch(0), Outbox: NewOutbox(nil), Faults: new(Faults), Host: h, Fail: func(err error) { t.Error(err) }, Meters: Meters{
		Phases: prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: "phases"}, []string{"phase"}),
		Writes: prometheus.NewHistogram(prometheus.HistogramOpts{Name: "writes"}), Batches: counter, Bytes: counter, Repaired: counter,
	}}
	return s
}

func (s *soloGroup) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *soloGroup) start() *Engine {
	e, err := Start(context.Background(), s.cfg)
	s.check(err)
	s.Cleanup(func() {
		s.resume()
		e.Close()
	})
	return e
}

func (s *soloGroup) until(what string, holds func() bool) {
	s.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("gave up waiting until %s", what)
		}
	}
}

// publish starts to publish a message, and returns a channel on which its seq will arrive.
func (s *soloGroup) publish() <-chan uint64 {
	accepted := make(chan uint64, 1)
	go func() {
		seq, _ := s.cfg.Outbox.Publish(s.Context(), Envelope{}, [][]byte{nil})
		accepted <- seq
	}()
	return accepted
}

// Slot 1's READY is in the write that hangs. Slot 2's READY is decided during that write, and so goes into
// the next.
func TestRepairWaitsForTheWriteThatHoldsItsReady(t *testing.T) {
	s := newSoloGroup(t)
	e := s.start()
	s.stalling.Store(true)
	var asking sync.WaitGroup
	defer asking.Wait()
	defer s.resume()
	for _, number := range []uint64{1, 2} {
		s.publish()
		s.until("the slot is filled, and a sync hangs", func() bool { return e.backend.Committed(0) == number && s.stalled.Load() > 0 })
		asking.Go(func() {
			_, err := e.backend.Readies(t.Context(), []streams.Query{{Slot: protocol.Slot{Number: number}}})
			if _, end, _ := s.cfg.Store.LogBounds(); err != nil || end < 4*number {
				t.Errorf("repair was answered for slot %d with %d frames on disk: %v", number, end, err)
			}
		})
		time.Sleep(100 * time.Millisecond) // gives a premature answer time to show
	}
	s.step <- struct{}{}
	time.Sleep(100 * time.Millisecond)
}
