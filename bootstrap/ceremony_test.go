package bootstrap

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
)

const ceremonyTestTimeout = 5 * time.Minute

// A ceremonyRig is a group in which each member knows only the address of the member that started first.
type ceremonyRig struct {
	testing.TB
	group testGroup
	dir   string
	peers []ma.Multiaddr
	// wasOrdered is the setting of the ceremonies that are held from now on.
	wasOrdered bool
}

func newCeremonyRig(tb testing.TB, g testGroup) *ceremonyRig {
	return &ceremonyRig{TB: tb, group: g, dir: tb.TempDir()}
}

// regroup returns a rig with the same identities and another group file.
func (r *ceremonyRig) regroup() *ceremonyRig {
	return &ceremonyRig{TB: r.TB, group: groupOf(r.group.ids), dir: r.TempDir(), peers: r.peers}
}

func (r *ceremonyRig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// start brings member i up, on h unless that is nil.
func (r *ceremonyRig) start(i int, h host.Host) *Network {
	r.Helper()
	n := r.group.start(r.TB, i, Config{Peers: r.peers, Host: h})
	if r.peers == nil {
		r.peers = n.Addrs()
	}
	return n
}

func (r *ceremonyRig) host(i int, opts ...libp2p.Option) host.Host {
	return testhost.New(r.TB, append(opts, libp2p.Identity(r.group.ids[i].PrivKey()))...)
}

// impostor returns a ceremony for member i, whose messages the test sends by hand.
func (r *ceremonyRig) impostor(i int) *dkg.Ceremony {
	part, err := dkg.New(r.group.ids[i], r.group.Group, nil, func([]byte) error { return nil })
	r.check(err)
	return part
}

// answer makes n send fixed bytes to each member that opens a ceremony stream, and then nothing more.
func (r *ceremonyRig) answer(n *Network, frames func(to int) []byte) {
	n.Host().SetStreamHandler(ceremonyProtocol(causalCeremony, r.group.Group), func(s network.Stream) {
		defer func() { _ = s.Reset() }()
		to, _ := r.group.Number(s.Conn().RemotePeer())
		_, _ = s.Write(frames(to))
		_, _ = io.Copy(io.Discard, s)
	})
}

func ceremonyFrame(msg []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(msg))), msg...)
}

// ceremonyRun is a call of HoldCeremony in the background.
type ceremonyRun struct {
	rig    *ceremonyRig
	cancel context.CancelFunc
	done   chan struct{}
	ring   *keys.Keyring
	err    error

	mu   sync.Mutex
	text string // of the latest progress
}

// hold runs the ceremony on n. If stay is false, the member closes its network as soon as the ceremony
// returns.
func (r *ceremonyRig) hold(n *Network, stay bool) *ceremonyRun {
	ctx, cancel := context.WithTimeout(r.Context(), ceremonyTestTimeout)
	run, stop := &ceremonyRun{rig: r, cancel: cancel, done: make(chan struct{})}, func() {}
	r.Cleanup(func() {
		run.kill()
		stop()
	})
	wasOrdered := r.wasOrdered
	go func() {
		defer close(run.done)
		cert, share, err := n.HoldCeremony(ctx, CeremonyConfig{
			StateFile:  filepath.Join(r.dir, n.sharedHost.cfg.Identity.Name()),
			WasOrdered: wasOrdered,
			Progress: func(p CeremonyProgress) {
				run.mu.Lock()
				defer run.mu.Unlock()
				run.text = p.String()
			},
		})
		if run.err = err; err == nil {
			run.ring, run.err = keys.NewKeyring(n.sharedHost.cfg.Identity, r.group.Group, cert, share)
		}
		if stay && err == nil {
			stop = n.ServeCertificate(cert)
		} else if !stay {
			n.Close()
		}
	}()
	return run
}

func (run *ceremonyRun) kill() {
	run.cancel()
	<-run.done
}

func (run *ceremonyRun) await(want string) {
	run.rig.Helper()
	for ended := false; ; {
		run.mu.Lock()
		text := run.text
		run.mu.Unlock()
		if strings.Contains(text, want) {
			return
		}
		if ended {
			run.rig.Fatalf("the ceremony ended (%v) before it reported %q; last: %s", run.err, want, text)
		}
		select {
		case <-run.done:
			ended = true
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func (r *ceremonyRig) requireOneKey(runs ...*ceremonyRun) {
	r.Helper()
	for i, run := range runs {
		run.await("done")
		<-run.done
		r.check(run.err)
		if run.ring.KeyHash() != runs[0].ring.KeyHash() {
			r.Fatalf("runs 0 and %d ended with different keys", i)
		}
	}
}

func TestCeremonyEndsForAllThoughEachLeavesAtOnce(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		for _, size := range []int{1, 2, 7} {
			r := newCeremonyRig(t, newTestGroup(t, size))
			var runs []*ceremonyRun
			for i := range size {
				runs = append(runs, r.hold(r.start(i, nil), false))
			}
			r.requireOneKey(runs...)
		}
	})
}

func TestCeremonyWaitsAndResumes(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		r := newCeremonyRig(t, newTestGroup(t, 3))
		first := r.hold(r.start(0, nil), true)
		first.await("1 of 3 deals, 0 of 3 signatures\n  waiting for m1, m2: unreachable (no address known yet)")
		second := r.hold(r.start(1, nil), false)
		first.await("2 of 3 deals")
		second.kill()
		if !errors.Is(second.err, context.Canceled) {
			t.Fatalf("an interrupted ceremony gave %v", second.err)
		}
		third := r.hold(r.start(2, nil), true)
		first.await("3 of 3 deals, 1 of 3 signatures")
		third.await("2 of 3 deals, 0 of 3 signatures\n  waiting for m1: unreachable")
		r.requireOneKey(first, r.hold(r.start(1, nil), true), third)
	})
}

func TestCeremonyHandsTheCertificateToALatecomer(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		r := newCeremonyRig(t, newTestGroup(t, 3))
		nets := []*Network{r.start(0, nil), r.start(1, nil), r.start(2, nil)}
		runs := []*ceremonyRun{r.hold(nets[0], true), r.hold(nets[1], false), r.hold(nets[2], false)}
		r.requireOneKey(runs...)
		// m2 restarts with only its state file, as if it was killed after signing. m1 stays offline.
		r.requireOneKey(runs[0], r.hold(r.start(2, nil), false))

		r.check(os.Remove(filepath.Join(r.dir, "m1")))
		wiped := r.hold(r.start(1, nil), false)
		if <-wiped.done; !errors.Is(wiped.err, dkg.ErrShareLost) {
			t.Fatalf("a member that lost its share got %v", wiped.err)
		}
	})
}

func TestCeremonySaysWhyItWaits(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		r := newCeremonyRig(t, newTestGroup(t, 6))
		run := r.hold(r.start(0, nil), true)
		other := r.regroup()
		other.hold(other.start(1, nil), true)
		nets := []*Network{r.start(2, nil), r.start(3, nil), r.start(4, nil), r.start(5, nil)}
		nets[0].Host().SetStreamHandler(ceremonyFamily+"3/x", func(s network.Stream) { _ = s.Reset() })
		r.answer(nets[2], func(int) []byte { return []byte{0xff, 0xff, 0xff, 0xff} })
		r.answer(nets[3], func(int) []byte { return bytes.Repeat(ceremonyFrame([]byte("noise")), 100) })
		for _, n := range nets {
			r.check(n.Connect(t.Context(), 0))
		}
		run.await("m1: it has another group file")
		run.await("m2: it runs another version")
		run.await("m3: connected, but not in the ceremony")
		run.await("m4: it sent more than the ceremony allows")
		run.await("m5: it sent a message of an impossible length")
	})
}

// The file of epoch 3 shows no trace of the ordered epoch 0.
func TestCeremonyAfterAnOrderedEpochAdmitsOnlyNewReleases(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newTestGroup(t, 3)
		ordered := must(keys.NewGroupWithOrder("test", g.Members(), keys.TotalOrder))
		causal := must(ordered.SuccessorWithOrder(g.Members(), keys.CausalOrder))
		for _, g.Group = range []*keys.Group{ordered, causal, causal.Renewal().Renewal()} {
			r := newCeremonyRig(t, g)
			r.wasOrdered = g.Epoch() == 3
			n := r.start(0, nil)
			member := r.hold(n, true)
			r.wasOrdered = false
			newcomer, old := r.hold(r.start(1, nil), true), r.start(2, nil)

			// An old release serves and asks for only the first version.
			id, deal := ceremonyProtocol(causalCeremony, g.Group), r.impostor(2).Statements()[0]
			r.answer(old, func(to int) []byte { return ceremonyFrame(must(deal.For(to))) })
			r.check(old.Connect(t.Context(), 0))
			member.await("m2: its release is too old")
			s, err := old.Host().NewStream(t.Context(), n.Host().ID(), id)
			if err == nil {
				_, err = readCeremonyFrame(s)
			}
			if err == nil {
				t.Fatalf("in epoch %d, an old release got a member's deal", g.Epoch())
			}
			member.await("2 of 3 deals") // its own and the newcomer's
			newcomer.kill()
		}
	})
}

func TestCeremonyBlamesABadDealAndTellsTheOthers(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		r := newCeremonyRig(t, newTestGroup(t, 4)) // m3 stays away, so that nobody can sign
		victim, witness := r.hold(r.start(0, nil), false), r.hold(r.start(1, nil), false)
		witness.await("2 of 4 deals")
		dealer, deal := r.start(2, nil), r.impostor(2).Statements()[0]
		r.answer(dealer, func(to int) []byte {
			if to != 0 {
				return nil
			}
			msg, _ := deal.For(to)
			signed := msg[:len(msg)-ed25519.SignatureSize]
			signed[len(signed)-32] ^= 1 // in the victim's share
			signature := must(r.group.ids[2].PrivKey().Sign(append([]byte("\x17"+"bcrb/1 ceremony message"), signed...)))
			return ceremonyFrame(append(signed, signature...))
		})
		r.check(dealer.Connect(t.Context(), 0))
		<-victim.done
		if bad, ok := errors.AsType[*dkg.BadDealError](victim.err); !ok || bad.Dealer.Name != "m2" {
			t.Fatalf("got %v", victim.err)
		}
		witness.await("m0: it stopped, and says that m2 sent it a bad deal")
	})
}

func TestCeremonyStallsOnATwoFacedDealer(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		r := newCeremonyRig(t, newTestGroup(t, 3))
		runs := []*ceremonyRun{r.hold(r.start(0, nil), false), r.hold(r.start(1, nil), false)}
		dealer := r.start(2, nil)
		faces := map[int]dkg.Statement{0: r.impostor(2).Statements()[0], 1: r.impostor(2).Statements()[0]}
		r.answer(dealer, func(to int) []byte {
			msg, _ := faces[to].For(to)
			return ceremonyFrame(msg)
		})
		r.check(dealer.Connect(t.Context(), 0))
		runs[0].await("m1: it signed another key")
		runs[1].await("m0: it signed another key")
	})
}

func TestCeremoniesOfTwoGroupsShareHosts(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		a := newCeremonyRig(t, newTestGroup(t, 2))
		b := a.regroup()
		hosts := []host.Host{a.host(0), a.host(1)}
		runsA := []*ceremonyRun{a.hold(a.start(0, hosts[0]), true), a.hold(a.start(1, hosts[1]), true)}
		runsB := []*ceremonyRun{b.hold(b.start(0, hosts[0]), true), b.hold(b.start(1, hosts[1]), true)}
		a.requireOneKey(runsA...)
		b.requireOneKey(runsB...)
		if runsA[0].ring.KeyHash() == runsB[0].ring.KeyHash() {
			t.Fatal("two groups have one key")
		}
	})
}

// An application's host may admit anyone, or encrypt nothing.
func TestCeremonyDealsOnlyToMembersInPrivate(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		for name, c := range map[string]struct {
			member bool
			opts   []libp2p.Option
		}{
			"a member":       {member: true},
			"a stranger":     {},
			"a bare channel": {member: true, opts: []libp2p.Option{libp2p.NoSecurity}},
		} {
			r := newCeremonyRig(t, newTestGroup(t, 2))
			h := r.host(0, c.opts...)
			r.hold(r.start(0, h), true).await("1 of 2 deals")
			if !c.member {
				r.group.ids[1] = must(keys.NewIdentity("stranger"))
			}
			caller := r.host(1, c.opts...)
			r.check(caller.Connect(t.Context(), peer.AddrInfo{ID: h.ID(), Addrs: h.Addrs()}))
			s, err := caller.NewStream(t.Context(), h.ID(), ceremonyProtocol(causalCeremony, r.group.Group))
			if err == nil {
				_, err = readCeremonyFrame(s)
			}
			if dealt := err == nil; dealt != (name == "a member") {
				t.Errorf("%s asked for a deal and got the error %v", name, err)
			}
		}
	})
}

func TestCeremonyProgressSparesTheScreen(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		r := newCeremonyRig(t, newTestGroup(t, 11))
		r.hold(r.start(0, nil), false).await("\n  waiting for m1, m10, m2, m3, m4, m5, m6, m7, m8, m9: unreachable")
	})
}

func FuzzCeremonyFrame(f *testing.F) {
	f.Add(ceremonyFrame([]byte("hello")))
	f.Add([]byte{0xff, 0, 0, 0})
	f.Fuzz(func(t *testing.T, data []byte) {
		if msg, err := readCeremonyFrame(bytes.NewReader(data)); err == nil && !bytes.HasPrefix(data, ceremonyFrame(msg)) {
			t.Fatalf("%x is not a frame of %x", data, msg)
		}
	})
}
