package follow

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/proof"
)

var errDown, errRefused = errors.New("down"), errors.New("refused")

// sixMessages returns a group in which ann and bob have taken turns.
func sixMessages() *notary.Group {
	g := notary.New("test", "ann", "bob", "cy", "di")
	for i := range 6 {
		g.Publish([]string{"ann", "bob"}[i%2], "", fmt.Sprint(i+1))
	}
	return g
}

// A fake is a source that sends each message on a page of its own.
type fake struct {
	group   *notary.Group
	end     Cursor                   // what End claims, if not the truth
	change  func(*proof.Page) error  // runs before each page is sent
	skip    func(proof.Message) bool // leaves out a message's page
	failure func() error             // fails a whole request
	hangs   bool                     // the stream does not end even without follow
	pruned  int                      // how many of the first messages it lacks
	pause   time.Duration            // before each page of a message
	streams atomic.Int32
}

func (f *fake) fails() error {
	if f.failure == nil {
		return nil
	}
	return f.failure()
}

func (f *fake) End(context.Context) (Cursor, error) {
	if f.end != nil {
		return f.end, nil
	}
	return f.group.Seqs(len(f.group.Messages)), f.fails()
}

func (f *fake) Pages(ctx context.Context, after Cursor, follow bool) iter.Seq2[proof.Page, error] {
	return func(yield func(proof.Page, error) bool) {
		f.streams.Add(1)
		if !yield(proof.Page{Chain: f.group.Chain}, f.fails()) {
			return
		}
		for i, m := range f.group.Messages {
			if m.Seq <= after[m.Sender] || f.skip != nil && f.skip(m) {
				continue
			}
			if task.Sleep(ctx, f.pause) != nil {
				return
			}
			page := f.group.Page(i, i+1)
			var err error
			if i < f.pruned {
				err = errRefused
			}
			if f.change != nil {
				err = f.change(&page)
			}
			if !yield(page, err) {
				return
			}
		}
		if follow || f.hangs {
			<-ctx.Done()
		}
	}
}

func newReader(t *testing.T, g *notary.Group, follow bool, fakes ...*fake) Reader {
	v, err := proof.NewVerifier(proof.TrustID(g.Chain[0].ID()), proof.Query{After: Cursor{}})
	if err != nil {
		t.Fatal(err)
	}
	r := Reader{Verifier: v, Follow: follow, Temporary: func(err error) bool { return errors.Is(err, errDown) }}
	for i, f := range fakes {
		if f.group == nil {
			f.group = g
		}
		r.Sources = append(r.Sources, Source{Name: fmt.Sprint("source", i), Pages: f.Pages, End: f.End})
	}
	return r
}

// readFor returns the payloads that r shows within the given time, sorted.
func readFor(t *testing.T, limit time.Duration, r Reader) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	var shown []string
	var last error
	for step, err := range r.Steps(ctx) {
		for _, m := range step.Messages {
			shown = append(shown, string(m.Data))
		}
		last = err
	}
	slices.Sort(shown)
	return strings.Join(shown, ""), last
}

func always(err error) func() error { return func() error { return err } }

func from(index uint64, change func(*proof.Page) error) func(*proof.Page) error {
	return func(p *proof.Page) error {
		if p.Messages[0].Index < index {
			return nil
		}
		return change(p)
	}
}

func forge(p *proof.Page) error { p.Messages[0].Data = []byte("x"); return nil }

func TestOneGoodSourceIsEnough(t *testing.T) {
	for name, bad := range map[string]func() *fake{
		"is down":            func() *fake { return &fake{failure: always(errDown)} },
		"refuses":            func() *fake { return &fake{failure: always(errRefused)} },
		"forges":             func() *fake { return &fake{change: from(3, forge)} },
		"leaves a gap":       func() *fake { return &fake{skip: func(m proof.Message) bool { return m.Index == 3 }} },
		"mutes one sender":   func() *fake { return &fake{skip: func(m proof.Message) bool { return m.Name == "bob" }} },
		"stops early":        func() *fake { return &fake{skip: func(m proof.Message) bool { return m.Index > 2 }} },
		"hangs":              func() *fake { return &fake{hangs: true, skip: func(proof.Message) bool { return true }} },
		"is cut":             func() *fake { return &fake{change: from(3, func(*proof.Page) error { return errDown })} },
		"is another group":   func() *fake { return &fake{group: notary.New("other", "ann", "bob", "cy", "di")} },
		"forges, and boasts": func() *fake { return &fake{end: Cursor{"nobody": 9}, change: from(3, forge)} },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				for _, want := range []error{nil, context.DeadlineExceeded} {
					for _, sources := range [][]*fake{{bad(), {}}, {{}, bad()}} {
						follow := want != nil
						if got, err := readFor(t, time.Minute, newReader(t, sixMessages(), follow, sources...)); got != "123456" || !errors.Is(err, want) {
							t.Errorf("with follow=%v the reader showed %q, and ended with %v", follow, got, err)
						}
					}
				}
			})
		})
	}
}

func all(proof.Message) bool { return true }

func TestASourceThatEndsEarlyCannotShortenARead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		busy := 0
		busyTwice := func(*proof.Page) error {
			if busy++; busy <= 2 {
				return errDown
			}
			return nil
		}
		for name, c := range map[string]struct {
			honest *fake
			want   string // nothing means an error
		}{
			"slow":      {&fake{pause: 20 * time.Second}, "123456"},
			"busy":      {&fake{change: busyTwice}, "123456"},
			"very slow": {&fake{pause: time.Hour}, ""},
			"refusing":  {&fake{pruned: 1}, ""},
		} {
			got, err := readFor(t, time.Hour, newReader(t, sixMessages(), false, &fake{skip: all}, c.honest))
			if got != c.want || errors.Is(err, ErrNoSource) != (got == "") {
				t.Errorf("beside a %s source, the read showed %q, and ended with %v", name, got, err)
			}
		}
	})
}

func TestAFailedSourceThatIsJustAheadDoesNotFailARead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		good := new(fake)
		good.skip = func(m proof.Message) bool { return m.Index == 6 && good.streams.Load() == 1 }
		if got, err := readFor(t, time.Hour, newReader(t, sixMessages(), false, good, &fake{pruned: 6})); got != "123456" || err != nil {
			t.Errorf("showed %q, and ended with %v", got, err)
		}
	})
}

// The first source is silent, so the reader opens streams at both others. The liar lets the honest source take over,
// and then overtakes it with true messages.
func TestALiarCannotShutOutAnHonestStream(t *testing.T) {
	for _, burst := range []int{1, 5} {
		synctest.Test(t, func(t *testing.T) {
			g := notary.New("test", "ann", "bob", "cy", "di")
			for range 40 {
				g.Publish("ann", "", "x")
			}
			honest := &fake{pause: 100 * time.Millisecond}
			r := newReader(t, g, true, &fake{skip: all}, honest, new(fake))
			r.Sources[2].Pages = func(ctx context.Context, _ Cursor, _ bool) iter.Seq2[proof.Page, error] {
				return func(yield func(proof.Page, error) bool) {
					_ = task.Sleep(ctx, honest.pause*3/2)
					yield(g.Page(0, 1+burst), nil)
					<-ctx.Done()
				}
			}
			if got, _ := readFor(t, 9*time.Second, r); len(got) != 40 || honest.streams.Load() != 1 {
				t.Errorf("showed %d messages, from %d honest streams", len(got), honest.streams.Load())
			}
		})
	}
}

func TestASlowerSourceIsSeldomAskedDuringALongRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := notary.New("test", "ann", "bob", "cy", "di")
		for range 120 {
			g.Publish("ann", "", "x")
		}
		spare := &fake{pause: 900 * time.Millisecond}
		if got, _ := readFor(t, 61*time.Second, newReader(t, g, true, &fake{pause: 500 * time.Millisecond}, spare)); len(got) != 120 || spare.streams.Load() > 4 {
			t.Errorf("showed %d messages, with %d streams at the spare", len(got), spare.streams.Load())
		}
	})
}

func TestAReaderThatStoresPagesLeavesAWastefulSource(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := notary.New("test", "ann", "bob", "cy", "di")
		g.Publish("ann", "", strings.Repeat("x", maxWaste/8))
		for range 20 {
			g.Publish("ann", "", "x")
		}
		r := newReader(t, g, true, &fake{change: func(p *proof.Page) error { *p = g.Page(0, int(p.Messages[0].Index)); return nil }}, new(fake))
		r.Persist = true
		large := 0
		for step, err := range r.Steps(t.Context()) {
			if err != nil {
				t.Fatal(err)
			}
			if len(step.Page.Messages) > 1 {
				large++
			}
			if Skipped(step.Cursor) == 21 {
				break
			}
		}
		if large > 9 {
			t.Errorf("%d pages repeated the large message", large)
		}
	})
}

func TestOtherSourcesServeNoPagesWhileTheFirstKeepsUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first, second, boaster := new(fake), new(fake), &fake{end: Cursor{"nobody": 9}}
		r := newReader(t, sixMessages(), true, first, second, boaster)
		var told []int
		r.OnSource = func(source int, _ error) { told = append(told, source) }
		if got, _ := readFor(t, time.Hour, r); got != "123456" || first.streams.Load() != 1 || second.streams.Load() != 0 || !slices.Equal(told, []int{0}) {
			t.Errorf("showed %q from the sources %v, with %d and %d streams", got, told, first.streams.Load(), second.streams.Load())
		}
	})
}

func TestNoGoodSourceNamesEachCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, follow := range []bool{false, true} {
			got, err := readFor(t, time.Hour, newReader(t, sixMessages(), follow, &fake{change: from(3, forge)}, &fake{failure: always(errDown)}))
			if got != "12" || !errors.Is(err, ErrNoSource) || !errors.Is(err, proof.ErrForged) || !strings.Contains(err.Error(), "[source1: down]") {
				t.Errorf("showed %q, and ended with %v", got, err)
			}
		}
	})
}

func TestFollowerWaitsForASource(t *testing.T) {
	for name, c := range map[string]struct {
		failure        error
		after, persist bool
		want           string
	}{
		"that has answered before": {errDown, true, false, "123456"},
		"but not for a stranger":   {errDown, false, false, ""},
		"nor after a refusal":      {errRefused, true, false, "12"},
		"unless it persists":       {errRefused, false, true, "123456"},
	} {
		synctest.Test(t, func(t *testing.T) {
			back := time.Now().Add(10 * time.Minute)
			outage := func() error {
				if time.Now().Before(back) {
					return c.failure
				}
				return nil
			}
			f := &fake{failure: outage}
			if c.after {
				f = &fake{change: from(3, func(*proof.Page) error { return outage() })}
			}
			r := newReader(t, sixMessages(), true, f)
			r.Persist = c.persist
			if got, err := readFor(t, 12*time.Minute, r); got != c.want || errors.Is(err, ErrNoSource) == (got == "123456") || f.streams.Load() > 700 {
				t.Errorf("%s: showed %q with %d streams, and ended with %v", name, got, f.streams.Load(), err)
			}
		})
	}
}

func TestAReadThatDoesNotFollowEnds(t *testing.T) {
	g := sixMessages()
	page := g.Page(0, 2)
	for want, pages := range map[string]func(context.Context, func(proof.Page, error) bool){
		"nothing new for too long": func(ctx context.Context, _ func(proof.Page, error) bool) { <-ctx.Done() },
		"sent no page":             func(context.Context, func(proof.Page, error) bool) {},
		"keeps sending": func(_ context.Context, yield func(proof.Page, error) bool) {
			for yield(page, nil) {
			}
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newReader(t, g, false, new(fake))
			r.Sources[0].Pages = func(ctx context.Context, _ Cursor, _ bool) iter.Seq2[proof.Page, error] {
				return func(yield func(proof.Page, error) bool) { pages(ctx, yield) }
			}
			if _, err := readFor(t, time.Hour, r); !strings.Contains(fmt.Sprint(err), want) {
				t.Errorf("got %v, want %s", err, want)
			}
		})
	}
}

func TestRivalSuccessionsStopTheReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := sixMessages()
		rival := g.Clone()
		g.Change("ann", "bob", "cy", "ed")
		rival.Change("ann", "bob", "cy", "flo")
		if _, err := readFor(t, time.Hour, newReader(t, g, false, new(fake), &fake{group: rival})); !errors.Is(err, proof.ErrRival) {
			t.Errorf("got %v", err)
		}
	})
}

// The reader trusts epoch 1, and learns epoch 2 from a page that it refuses.
func TestStepsCanBeVerifiedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := sixMessages()
		g.Change("ann", "bob", "cy", "ed")
		behind := g.Clone()
		g.Change("ann", "bob", "ed", "flo")
		g.Publish("flo", "", "7")
		liar := &fake{group: behind, change: from(3, func(p *proof.Page) error { p.Chain = g.Chain; return forge(p) })}
		r := newReader(t, g, false, liar, new(fake))
		r.Verifier, _ = proof.NewVerifier(proof.TrustID(g.Chain[1].ID()), proof.Query{After: g.Seqs(1)})
		auditor, _ := proof.NewVerifier(proof.TrustID(g.Chain[0].ID()), proof.Query{BelieveStart: true})
		var shown []proof.Message
		for step, err := range r.Steps(t.Context()) {
			again, refused := auditor.Verify(step.Page)
			if err != nil || refused != nil {
				t.Fatal(err, refused)
			}
			shown = append(shown, again...)
		}
		if !reflect.DeepEqual(shown, g.Messages[1:]) {
			t.Errorf("the auditor saw %v", shown)
		}
	})
}

func TestStarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answers := []Cursor{{"a": math.MaxUint64, "b": 2, "c": 1}, {"a": 5, "b": 4}}
		ask := func(ctx context.Context, source int) (Cursor, error) {
			switch source {
			case 2:
				return nil, errDown
			case 3:
				<-ctx.Done()
				return nil, ctx.Err()
			}
			return answers[source], nil
		}
		starts, err := Starts(t.Context(), []string{"liar", "honest", "down", "silent"}, time.Second, ask)
		if err != nil || !reflect.DeepEqual(starts, answers) || Skipped(starts[0]) != math.MaxUint64 {
			t.Errorf("got %v, %v", starts, err)
		}
		_, err = Starts(t.Context(), []string{"only"}, time.Second, func(context.Context, int) (Cursor, error) { return nil, errDown })
		if !errors.Is(err, ErrNoSource) || !errors.Is(err, errDown) {
			t.Errorf("got %v", err)
		}
	})
}

func TestAStartMustBeAPlaceInATotalOrder(t *testing.T) {
	g := sixMessages()
	for i := range g.Messages {
		g.Messages[i].GroupIndex = g.Messages[i].Index
	}
	ann, bob, truth := g.Messages[0].Sender, g.Messages[1].Sender, g.Seqs(4)
	for name, c := range map[string]struct {
		lie      Cursor
		pageSize int
		topics   []string
	}{
		"hides a sender":                 {Cursor{ann: 2, bob: 1000}, 1, nil},
		"hides a sender behind a filter": {Cursor{ann: 2, bob: 1000}, 1, []string{"unused"}},
		"leaves a gap":                   {Cursor{ann: 2}, 1, nil},
		"leaves a gap in one page":       {Cursor{ann: 2}, 6, nil},
	} {
		newVerifier := func(start Cursor) (*proof.Verifier, error) {
			return proof.NewVerifier(proof.TrustID(g.Chain[0].ID()), proof.Query{After: start, Topics: c.topics})
		}
		synctest.Test(t, func(t *testing.T) {
			r := newReader(t, g, false, &fake{change: func(p *proof.Page) error {
				after := (int(p.Messages[0].Index) - 1) / c.pageSize * c.pageSize
				*p = g.Page(after, after+c.pageSize, c.topics...)
				return nil
			}})
			if start, err := r.ChooseStart(t.Context(), []Cursor{c.lie, truth}, newVerifier); !maps.Equal(start, truth) || err != nil {
				t.Errorf("beside a start that %s, the choice was %v: %v", name, start, err)
			}
			r.Verifier, _ = newVerifier(c.lie)
			r.CheckStart = true
			if got, err := readFor(t, time.Hour, r); got != "" || !errors.Is(err, proof.ErrGap) {
				t.Errorf("from a start that %s, the read showed %q, and ended with %v", name, got, err)
			}
		})
	}
}

func TestALiarDoesNotChooseTheStart(t *testing.T) {
	g := sixMessages()
	future := g.Seqs(0)
	future[g.Messages[0].Sender] = 1000
	// Until the time has come, these sources behave as if the group had only four messages.
	var quietUntil time.Time
	notYet := func(m proof.Message) bool { return m.Index > 4 && time.Now().Before(quietUntil) }
	for name, c := range map[string]struct {
		liar, honest *fake
		lie, truth   Cursor
	}{
		"in the future":                  {new(fake), new(fake), future, g.Seqs(0)},
		"in the future, with a refusal":  {&fake{skip: notYet, failure: always(errRefused)}, &fake{skip: notYet}, g.Seqs(5), g.Seqs(4)},
		"pruned":                         {&fake{skip: all}, &fake{pruned: 3}, Cursor{}, g.Seqs(3)},
		"pruned, and the liar hangs":     {&fake{skip: all, hangs: true}, &fake{pruned: 3}, Cursor{}, g.Seqs(3)},
		"pruned, and the group is quiet": {&fake{skip: all}, &fake{pruned: 3, skip: notYet}, Cursor{}, g.Seqs(4)},
		"both pruned and in the future":  {&fake{skip: all}, &fake{pruned: 3}, future, g.Seqs(3)},
	} {
		synctest.Test(t, func(t *testing.T) {
			quietUntil = time.Now().Add(5 * time.Second)
			start, err := newReader(t, g, true, c.liar, c.honest).ChooseStart(t.Context(), []Cursor{c.lie, c.truth}, func(start Cursor) (*proof.Verifier, error) {
				return proof.NewVerifier(proof.TrustID(g.Chain[0].ID()), proof.Query{After: start})
			})
			if !maps.Equal(start, c.truth) || err != nil {
				t.Errorf("with a lie that is %s, the start is %v: %v", name, start, err)
			}
		})
	}
}
