package task

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestGroupWaitsForItsWorkAndTakesNoMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, cause := NewGroup(t.Context()), errors.New("enough")
		var finished atomic.Int32
		work := func() {
			<-g.Context().Done()
			time.Sleep(time.Hour)
			finished.Add(1)
		}
		g.Go(work)
		go g.Do(work)
		synctest.Wait()
		if !g.Stop(cause) || g.Stop(nil) || g.Go(work) || g.Do(work) {
			t.Error("it stopped twice, or took work afterwards")
		}
		g.Wait()
		if err := Await(t.Context(), g.Context(), nil); finished.Load() != 2 || !errors.Is(err, cause) {
			t.Errorf("%d of 2 finished, and the cause is %v", finished.Load(), err)
		}
	})
}

func TestSleepEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if short, long := Sleep(ctx, time.Second), Sleep(ctx, time.Hour); short != nil || !errors.Is(long, context.DeadlineExceeded) {
			t.Errorf("got %v and %v", short, long)
		}
	})
}

func TestSignalsMerge(t *testing.T) {
	s := NewSignal()
	s.Raise()
	s.Raise()
	if len(s) != 1 {
		t.Errorf("%d are waiting", len(s))
	}
}
