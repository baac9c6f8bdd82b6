package node_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// inVirtualTime runs a test that has no network.
func inVirtualTime(t *testing.T, test func(*testing.T)) {
	t.Parallel()
	synctest.Test(t, test)
}

func TestReplicaOfAReplicaThroughAChangeOfMembers(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g, ctx := testgroup.New(t, 4), testgroup.Context(t)
		first, founder := proof.TrustGroup(g.Node(0).Group()), g.Node(0).ID()
		near := openReplica(t, t.TempDir(), first, g.Node(0), g.Node(1))
		farHome := t.TempDir()
		far := openReplica(t, farHome, first, near)

		_, err := g.Node(0).PublishWith(ctx, node.Envelope{Topic: "a"}, []byte("1"), []byte("2"))
		noError(t, err)
		awaitCopied(t, far, 2)
		newcomer := g.Add(1)
		second := proof.TrustGroup(g.Change([]int{0, 1, 2}, newcomer, 0))
		testgroup.Until(t, "the far replica knows of the change", func() bool { return far.Status().Epoch == 1 })
		g.Deliver(newcomer[0], "3")
		awaitCopied(t, far, 3)
		g.Stop(0)

		got, err := testgroup.Collect(far.Read(ctx, node.Query{}))
		if want := g.Await(1, 3); !reflect.DeepEqual(got, want) || !reflect.DeepEqual(far.Epochs(), g.Node(1).Epochs()) {
			t.Errorf("the replica has %+v (%v) and %+v, and the member %+v", got, err, far.Epochs(), want)
		}
		requireVerified(t, far, first, node.Query{}, "[1 2 3]")
		requireVerified(t, far, second, node.Query{}, "[1 2 3]") // the first two need a new statement
		requireVerified(t, far, first, node.Query{Topics: []string{"a"}}, "[1 2]")
		requireVerified(t, far, first, node.Query{Last: 2}, "[2 3]")
		p, err := far.Prove(ctx, founder, 2)
		noError(t, err)
		if _, err := p.Verify(first); err != nil || string(p.Message.Data) != "2" {
			t.Errorf("the proof of %q gave %v", p.Message.Data, err)
		}

		origin := far.Origin()
		g.Stop(g.Members()...)
		noError(t, errors.Join(near.Close(), far.Close()))
		requireRead(t, node.History(ctx, farHome, 0), "[1 2 3]")
		far = openReplica(t, farHome, proof.Trust{}, near)
		requireRead(t, far.Read(ctx, node.Query{From: 2, Origin: origin}), "[2 3]")
		requireVerified(t, far, first, node.Query{}, "[1 2 3]")
		synctest.Wait()
		if s := far.Status(); s.Ready || s.Replica.TrustedEpoch != 1 || s.Replica.Sources[0].Problem == "" {
			t.Errorf("with its source down, the status is %+v, with %+v", s, s.Replica)
		}
		if _, err := far.Prove(ctx, founder, 2); !errors.Is(err, node.ErrTooFewSigners) || errors.Is(err, node.ErrClosed) {
			t.Errorf("with its source down, a proof gave %v", err)
		}
	})
}

func TestReplicaMovesOnFromASourceThatLies(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		liar, honest := newScriptedSource(6), newScriptedSource(6)
		liar.alter = forgeFrom("3")
		honest.goDown()
		r := openReplica(t, t.TempDir(), liar.trust(0), liar, honest)
		time.Sleep(10 * time.Second)
		requireRead(t, r.Read(t.Context(), node.Query{}), "[1 2]")
		if s := r.Status(); s.Ready || s.Replica.Sources[0].Faults == 0 || !strings.Contains(s.Replica.Sources[0].Problem, "forged") {
			t.Errorf("with only a liar, the status has %+v", s.Replica)
		}
		honest.down.Store(false)
		awaitCopied(t, r, 6)
		requireVerified(t, r, liar.trust(0), node.Query{}, "[1 2 3 4 5 6]")
		if s := r.Status(); !s.Ready || !s.Replica.Sources[1].Following {
			t.Errorf("with an honest source, the status has %+v", s.Replica)
		}
	})
}

func TestReplicaChecksWhatItPassesOn(t *testing.T) {
	for name, spoil := range map[string]func(*scriptedSource){
		"forged":    func(s *scriptedSource) { s.alter = forgeFrom("") },
		"not asked": func(s *scriptedSource) { s.careless, s.prove = true, func(index int) int { return index + 1 } },
	} {
		t.Run(name, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				source := newScriptedSource(4)
				r := openReplica(t, t.TempDir(), source.trust(0), source)
				awaitCopied(t, r, 4)
				synctest.Wait()
				spoil(source)
				if p, err := r.Prove(t.Context(), notary.Identity("ann").ID(), 1); !errors.Is(err, node.ErrTooFewSigners) {
					t.Errorf("got the proof %+v, and %v", p, err)
				}
				if _, err := verifiedAt(t.Context(), r, source.trust(0), node.Query{Topics: []string{"odd"}}, -1); !errors.Is(err, node.ErrTooFewSigners) {
					t.Errorf("the pages of a topic gave %v", err)
				}
			})
		})
	}
}

// askForStatements returns the errors of a proof and of the pages of a topic, neither of which a replica stores.
func askForStatements(t *testing.T, r *node.Replica, trust proof.Trust) []error {
	_, proving := r.Prove(t.Context(), notary.Identity("ann").ID(), 1)
	_, reading := verifiedAt(t.Context(), r, trust, node.Query{Topics: []string{"odd"}}, -1)
	return []error{proving, reading}
}

func TestReplicaDoesNotWaitForASilentSource(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		silent := newScriptedSource(4)
		silent.silent = true
		for _, topics := range [][]string{nil, {"even"}} {
			r := openReplica(t, t.TempDir(), silent.trust(0), silent, newScriptedSource(4))
			awaitCopied(t, r, 4)
			began := time.Now()
			if topics != nil { // so that pages are the first to meet the silence
				requireVerified(t, r, silent.trust(0), node.Query{Topics: topics}, "[2 4]")
			}
			if err := errors.Join(askForStatements(t, r, silent.trust(0))...); err != nil || time.Since(began) > 1500*time.Millisecond {
				t.Errorf("after %v, the replica gave %v", time.Since(began), err)
			}
		}
	})
}

func TestReplicaNeitherQuotesASourceNorTakesItsWord(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		one, other := newScriptedSource(2), newScriptedSource(2)
		r := openReplica(t, t.TempDir(), one.trust(0), one, other)
		awaitCopied(t, r, 2)
		for _, c := range []struct{ one, other, want error }{
			{node.ErrPruned, errSourceDown, node.ErrTooFewSigners},
			{node.ErrNotDelivered, node.ErrNotDelivered, node.ErrTooFewSigners},
			{node.ErrPruned, node.ErrPruned, node.ErrPruned},
		} {
			synctest.Wait()
			one.refusal, other.refusal = c.one, c.other
			for _, err := range askForStatements(t, r, one.trust(0)) {
				if !errors.Is(err, c.want) || strings.Contains(err.Error(), "10.0.0.5") {
					t.Errorf("the answers %q and %q gave %v", c.one, c.other, err)
				}
			}
		}
		before := one.requests.Load()
		if _, err := r.Prove(t.Context(), notary.Identity("ann").ID(), 2); !errors.Is(err, node.ErrNotDelivered) || one.requests.Load() != before {
			t.Errorf("a proof of no message gave %v, and cost a source %d requests", err, one.requests.Load()-before)
		}
	})
}

func TestReplicaPassesOnManyPagesOfOneStream(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		source := newScriptedSource(20)
		r := openReplica(t, t.TempDir(), source.trust(0), source)
		awaitCopied(t, r, 20)
		before := source.requests.Load()
		requireVerified(t, r, source.trust(0), node.Query{Topics: []string{"even"}}, "[2 4 6 8 10 12 14 16 18 20]")
		if cost := source.requests.Load() - before; cost != 2 {
			t.Errorf("20 pages cost %d requests", cost)
		}
		// Readers that stall keep nobody else from the source.
		for i := range 8 {
			next, stop := iter.Pull2(r.Pages(t.Context(), node.PageQuery{Query: node.Query{Topics: []string{fmt.Sprint(i)}}, Filtered: true}))
			defer stop()
			_, err, _ := next()
			noError(t, err)
		}
	})
}

func TestReplicaStoresEachMessageOnce(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		source := newScriptedSource(7)
		source.overlap = 3
		r := openReplica(t, t.TempDir(), source.trust(0), source)
		awaitCopied(t, r, 7)
		source.goDown()
		requireRead(t, r.Read(t.Context(), node.Query{}), "[1 2 3 4 5 6 7]")
		requireVerified(t, r, source.trust(0), node.Query{Last: 6}, "[2 3 4 5 6 7]")
		requireVerified(t, r, source.trust(0), node.Query{After: node.Cursor{}}, "[1 2 3 4 5 6 7]")
	})
}

// The page of bob's message is valid for a reader who has not had ann's, and is in memory first.
func TestReplicaServesSharedPagesInOrder(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		source := newScriptedSource(2)
		r := openReplica(t, t.TempDir(), source.trust(0), source)
		awaitCopied(t, r, 2)
		for _, topics := range [][]string{nil, {"even", "odd"}} {
			requireVerified(t, r, source.trust(0), node.Query{From: 2, Topics: topics}, "[2]")
			requireVerified(t, r, source.trust(0), node.Query{Topics: topics}, "[1 2]")
		}
	})
}

func TestReplicasFollowersCostItsSourceNothingMore(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		const rounds = 4
		source := newScriptedSource(0)
		r := openReplica(t, t.TempDir(), source.trust(0), source)
		// cost returns how many requests the source gets while twenty followers read the next messages.
		cost := func(topics []string, count int) int64 {
			var followers sync.WaitGroup
			for range 20 {
				followers.Go(func() {
					got, err := verifiedAt(t.Context(), r, source.trust(0), node.Query{From: node.Live, Follow: true, Topics: topics}, count)
					if len(got) != count {
						t.Errorf("a follower showed %v, and ended with %v", got, err)
					}
				})
			}
			synctest.Wait()
			before := source.requests.Load()
			for range rounds {
				source.publish(1)
				synctest.Wait()
			}
			followers.Wait()
			return source.requests.Load() - before
		}
		if plain, filtered := cost(nil, rounds), cost([]string{"even"}, rounds/2); plain != 0 || filtered != rounds {
			t.Errorf("for %d pages, followers cost the source %d requests, and those of one topic %d", rounds, plain, filtered)
		}
	})
}

func TestReplicaBeginsAtASourceThatHasPruned(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		short, long := newScriptedSource(7), newScriptedSource(7)
		short.pruned, long.pruned, long.overlap = 5, 3, 1
		r := openReplica(t, t.TempDir(), long.trust(0), short, long)
		awaitCopied(t, r, 7)
		if s := r.Status(); s.Uncopied != 3 || s.Oldest != 4 || !strings.Contains(fmt.Sprint(s.Notes), "the source's word") {
			t.Errorf("the status is %+v", s)
		}
		requireRead(t, r.Read(t.Context(), node.Query{From: 4}), "[4 5 6 7]")
		// The first stored statement also covers message 3, so the replica must ask for that page again.
		requireVerified(t, r, long.trust(0), node.Query{}, "[4 5 6 7]")
		if _, err := verifiedAt(t.Context(), r, long.trust(0), node.Query{After: node.Cursor{}}, -1); !errors.Is(err, node.ErrPruned) {
			t.Errorf("reading from the very beginning gave %v", err)
		}
	})
}

func TestALiarCannotRuinANewReplica(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		liar, honest := newScriptedSource(5), newScriptedSource(5)
		liar.boastful, honest.pruned = true, 3
		r := openReplica(t, t.TempDir(), honest.trust(0), liar, honest)
		time.Sleep(time.Minute)
		requireRead(t, r.Read(t.Context(), node.Query{}), "[4 5]")
	})
}

func TestReplicaIsGivenANewerEpoch(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		liar, honest, home := newScriptedSource(1), newScriptedSource(1), t.TempDir()
		noError(t, openReplica(t, home, honest.trust(0), honest).Close())
		for _, s := range []*scriptedSource{liar, honest} {
			s.edit(func(g *notary.Group) {
				g.Change("ann", "bob", "cy", "ed")
				g.Change("ann", "bob", "ed", "flo")
				g.Change("ann", "ed", "flo", "gus")
			})
		}
		liar.forgotten = 2
		r := openReplica(t, home, honest.trust(2), liar, honest)
		time.Sleep(time.Second)
		if s := r.Status(); s.Epoch != 3 || s.Replica.TrustedEpoch != 2 || r.Err() != nil {
			t.Errorf("the replica knows epoch %d, with %+v, and stopped with %v", s.Epoch, s.Replica, r.Err())
		}
		noError(t, r.Close())
		// An epoch that it knows counts at once, with no source.
		honest.goDown()
		if s := openReplica(t, home, honest.trust(3), honest).Status(); s.Replica.TrustedEpoch != 3 {
			t.Errorf("it trusts epoch %d", s.Replica.TrustedEpoch)
		}
	})
}

func TestReplicaPrunes(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		source := newScriptedSource(0)
		source.edit(func(g *notary.Group) {
			for i := range 12 {
				g.Publish("ann", "", fmt.Sprint(i, strings.Repeat(" ", node.MinRetain/4)))
			}
		})
		// The first home has the limit from the start. The second gets it while its source is down.
		unlimited := openReplica(t, t.TempDir(), source.trust(0), source)
		awaitCopied(t, unlimited, 12)
		noError(t, unlimited.Close())
		for _, home := range []string{t.TempDir(), unlimited.Home()} {
			r, err := node.OpenReplica(t.Context(), home, source.trust(0), []node.Source{source}, node.WithRetain(node.MinRetain))
			noError(t, err)
			awaitCopied(t, r, 12)
			source.goDown()
			synctest.Wait()
			texts, err := verifiedAt(t.Context(), r, source.trust(0), node.Query{}, -1)
			if oldest := r.Status().Oldest; oldest < 9 || uint64(len(texts)) != 13-oldest || err != nil {
				t.Errorf("the oldest message is %d, and the pages showed %d and ended with %v", oldest, len(texts), err)
			}
			noError(t, r.Close())
		}
	})
}

// After the change, the keys of epoch 0 fall into the wrong hands.
func TestReplicaIsNotFooledByOldKeys(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		honest, home, watchful := newScriptedSource(2), t.TempDir(), t.TempDir()
		first := honest.trust(0)
		honest.edit(func(g *notary.Group) { g.Change("ann", "bob", "cy", "ed") })
		// This replica's messages are signed by epoch 0, so it goes on trusting that.
		r := openReplica(t, watchful, first, newScriptedSource(2))
		awaitCopied(t, r, 2)
		noError(t, r.Close())
		r = openReplica(t, watchful, first, honest)
		testgroup.Until(t, "it knows of the change", func() bool { return r.Status().Epoch == 1 })
		noError(t, r.Close())
		r = openReplica(t, home, first, honest)
		awaitCopied(t, r, 2)
		noError(t, r.Close())

		stayer, forker := newScriptedSource(3), newScriptedSource(2)
		forker.edit(func(g *notary.Group) { g.Change("ann", "bob", "x", "y") })
		forker.publish(1)
		for _, c := range []struct {
			home    string
			trust   proof.Trust
			source  *scriptedSource
			outcome string
		}{
			{home, first, stayer, "too early"},
			{home, first, forker, "not in the chain"},
			{watchful, first, stayer, "but it ended at seq 1"},
			{watchful, first, forker, "rival"},
			{home, forker.trust(1), forker, "do not join"},
		} {
			r := openReplica(t, c.home, c.trust, c.source)
			time.Sleep(time.Second)
			outcome := fmt.Sprint(r.Status().Replica.Sources[0].Problem, r.Err())
			if r.Delivered() != 2 || !strings.Contains(outcome, c.outcome) {
				t.Errorf("the replica has %d messages, and says %q; want %q", r.Delivered(), outcome, c.outcome)
			}
			noError(t, r.Close())
		}
	})
}

func TestReplicaKeepsTheIndexesOfAnOrderedEpoch(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		source := newScriptedSource(3)
		source.edit(func(g *notary.Group) {
			for i := range g.Messages {
				g.Messages[i].GroupIndex = g.Messages[i].Index
			}
		})
		r := openReplica(t, t.TempDir(), source.trust(0), source)
		awaitCopied(t, r, 3)
		source.goDown()
		requireVerified(t, r, source.trust(0), node.Query{}, "[1 2 3]")
	})
}

func TestNewReplicaSaysWhyItCannotBegin(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		source, down := newScriptedSource(1), newScriptedSource(1)
		down.goDown()
		open := func(trust proof.Trust, sources ...node.Source) error {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			_, err := node.OpenReplica(ctx, t.TempDir(), trust, sources)
			return err
		}
		requireOneLine(t, open(source.trust(0)), "one or more sources")
		requireOneLine(t, open(proof.Trust{}, source), "needs an epoch to trust")
		requireOneLine(t, open(source.trust(0), down), errSourceDown.Error())
		if err := open(proof.TrustID(notary.New("other", "ann").Latest().ID()), source); !errors.Is(err, proof.ErrUntrusted) {
			t.Errorf("another group's fingerprint gave %v", err)
		}
	})
}

func TestHomesOfMembersAndReplicasDoNotMix(t *testing.T) {
	source, member, replica := newScriptedSource(1), t.TempDir(), t.TempDir()
	_, err := node.Init(member, "ann")
	noError(t, errors.Join(err, openReplica(t, replica, source.trust(0), source).Close()))
	list := func() (names []string) {
		for _, dir := range []string{member, replica} {
			noError(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, err error) error {
				names = append(names, path)
				return err
			}))
		}
		return names
	}
	before := list()
	_, err = node.OpenReplica(t.Context(), member, source.trust(0), []node.Source{source})
	requireOneLine(t, err, "is a member's home")
	_, err = node.Open(t.Context(), replica)
	requireOneLine(t, err, "is a replica's home")
	_, err = node.Init(replica, "bob")
	requireOneLine(t, err, "is a replica's home")
	if after := list(); !slices.Equal(before, after) {
		t.Errorf("the homes had %q, and now have %q", before, after)
	}
}

// The store's own test cuts the power at every write. This one cuts it at every sync of a real home, from the
// moment that the home is made, and through a change of members.
func TestReplicaSurvivesPowerCuts(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(1, 2))
	for cutAt, finished := int64(1), false; !finished; cutAt++ {
		dir, source := t.TempDir(), newScriptedSource(2)
		home, trust := filepath.Join(dir, "home"), source.trust(0)
		var disk *storetest.Home
		var steps, shown atomic.Int64
		ctx, cut := context.WithCancel(t.Context())
		disk = storetest.NewHome(t, dir, func(string) {
			if steps.Add(1) == 2*cutAt-1 {
				disk.Cut()
				cut()
			}
		})
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			r, err := node.OpenReplica(ctx, home, trust, []node.Source{source})
			if err != nil {
				return
			}
			defer r.Close()
			for m, err := range r.Messages(ctx, 1) {
				if err != nil || ctx.Err() != nil {
					return
				}
				if shown.Store(int64(m.Index)); m.Index == 3 {
					return
				} else if m.Index == 2 {
					source.edit(func(g *notary.Group) { g.Change("ann", "bob", "cy", "ed") })
					source.publish(1)
				}
			}
		}()
		select {
		case <-ctx.Done():
		case <-ended:
			finished = true
		}
		disk.PowerOff(50*int(cutAt%3), rng, func() { <-ended })
		cut()

		// What was shown must be there with its statements, whether or not a source is.
		source.down.Store(shown.Load() > 0)
		r := openReplica(t, home, trust, source)
		if texts, err := verifiedAt(t.Context(), r, trust, node.Query{}, -1); int64(len(texts)) < shown.Load() || err != nil {
			t.Fatalf("%d messages were shown before sync %d, and then the pages showed %v and ended with %v", shown.Load(), cutAt, texts, err)
		}
		noError(t, r.Close())
		if finished && shown.Load() != 3 {
			t.Errorf("with no cut, %d messages were shown", shown.Load())
		}
	}
}

func TestAFollowerThatWaitsForItsTurnHoldsUpNoOther(t *testing.T) {
	check := func(t *testing.T, source node.Source, q node.PageQuery) {
		firstPage := func(ctx context.Context) error {
			for page, err := range source.Pages(ctx, q) {
				if err != nil || page.Statement != "" {
					return err
				}
			}
			return errors.New("the stream ended")
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		used := make(task.Limit, 1)
		used <- struct{}{}
		waiting := make(chan error, 1)
		go func() { waiting <- firstPage(task.WithLimit(ctx, used)) }()
		synctest.Wait()
		if err := firstPage(ctx); err != nil || len(waiting) > 0 {
			t.Fatalf("the follower with no limit got %v, and %d with a limit had ended", err, len(waiting))
		}
		<-used
		if err := <-waiting; err != nil {
			t.Errorf("once it had its turn, the follower got %v", err)
		}
	}
	t.Run("member", func(t *testing.T) {
		testhost.Simulate(t, func(t *testing.T) {
			n := testgroup.Deal(t, 1).Start(node1)
			for range 3 { // more than a page, so that the first page is not the live one
				testgroup.Say(t, n, "old="+strings.Repeat("x", 600<<10))
			}
			synctest.Wait()
			check(t, n, node.PageQuery{Query: node.Query{Follow: true, Topics: []string{"old"}}, Filtered: true})
		})
	})
	t.Run("replica", func(t *testing.T) {
		inVirtualTime(t, func(t *testing.T) {
			source := newScriptedSource(4)
			r := openReplica(t, t.TempDir(), source.trust(0), source)
			awaitCopied(t, r, 4)
			check(t, r, node.PageQuery{Query: node.Query{Follow: true, Topics: []string{"odd"}}, Filtered: true})
		})
	})
}
