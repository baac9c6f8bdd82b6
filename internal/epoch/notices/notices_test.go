package notices

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"go.uber.org/goleak"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
)

const gone = "(gone)"

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// A testPeer is a host that may run a Service, with the notices that it has received.
type testPeer struct {
	*Service
	t     *testing.T
	host  host.Host
	dials atomic.Int32

	mu    sync.Mutex
	heard []string
}

func newPeer(t *testing.T, options ...libp2p.Option) *testPeer {
	return &testPeer{t: t, host: testhost.New(t, options...)}
}

func newPair(t *testing.T) (a, b *testPeer) {
	a, b = newPeer(t), newPeer(t)
	a.learn(b)
	b.learn(a)
	return a, b
}

// newConnectedPair returns two peers with exactly one connection. Two unconnected peers that seek each other
// may both dial, and a sender that moves to the newer connection would send its latest notice again.
func newConnectedPair(t *testing.T) (a, b *testPeer) {
	a, b = newPair(t)
	if err := a.host.Connect(t.Context(), peer.AddrInfo{ID: b.id()}); err != nil {
		t.Fatal(err)
	}
	eventually(t, "both ends see the connection", func() bool { return len(b.host.Network().Conns()) > 0 })
	return a, b
}

func (p *testPeer) learn(of *testPeer) {
	p.host.Peerstore().AddAddrs(of.id(), of.host.Addrs(), time.Hour)
}

func (p *testPeer) id() peer.ID { return p.host.ID() }

func (p *testPeer) start() *testPeer {
	p.Service = Start(Config{
		Host: p.host,
		Reach: func(ctx context.Context, id peer.ID) error {
			p.dials.Add(1)
			p.host.Network().(*swarm.Swarm).Backoff().Clear(id)
			return p.host.Connect(ctx, peer.AddrInfo{ID: id})
		},
		Hear: func(_ context.Context, _ peer.ID, notice []byte, whole bool) error {
			if !whole {
				notice = append(notice, "..."...)
			}
			p.note(string(notice))
			if string(notice) == "nonsense" {
				return errors.New("nonsense")
			}
			return nil
		},
		Gone: func(peer.ID) { p.note(gone) },
	})
	p.t.Cleanup(p.Close)
	return p
}

func (p *testPeer) note(event string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.heard = append(p.heard, event)
}

func (p *testPeer) events() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.heard)
}

func (p *testPeer) tell(to *testPeer, notice string, seek bool) {
	p.Post(map[peer.ID]Post{to.id(): {Notice: []byte(notice), Seek: seek}})
}

func (p *testPeer) awaitLast(want string) {
	p.t.Helper()
	eventually(p.t, fmt.Sprintf("it hears %.20q", want), func() bool {
		events := p.events()
		return len(events) > 0 && events[len(events)-1] == want
	})
}

func (p *testPeer) awaitTrouble(with *testPeer, want error) {
	p.t.Helper()
	eventually(p.t, fmt.Sprint("the trouble is ", want), func() bool { return errors.Is(p.Trouble(with.id()), want) })
}

func (p *testPeer) awaitNoStreams() {
	p.t.Helper()
	eventually(p.t, "no stream is left", func() bool {
		return !slices.ContainsFunc(p.host.Network().Conns(), func(c network.Conn) bool { return len(c.GetStreams()) > 0 })
	})
}

// write opens a stream by hand, waits until it is accepted, and sends data on it.
func (p *testPeer) write(to *testPeer, data []byte) network.Stream {
	s := must(p.host.NewStream(p.t.Context(), to.id(), to.protocol))
	p.t.Cleanup(func() { _ = s.Reset() })
	must(io.ReadFull(s, make([]byte, 1)))
	must(s.Write(data))
	return s
}

func framed(notice string) []byte { return append(header{size: len(notice)}.append(nil), notice...) }

func TestTheLatestNoticeArrivesInOrderAndOnce(t *testing.T) {
	a, b := newConnectedPair(t)
	b.start().tell(a, "", true)
	a.start()
	for i := range 1000 {
		a.tell(b, fmt.Sprintf("%03d", i/2), true)
		runtime.Gosched()
	}
	b.awaitLast("499")
	largest := strings.Repeat("x", MaxNotice)
	a.tell(b, largest, true)
	b.awaitLast(largest)
	if events := b.events(); !slices.IsSorted(events) || len(slices.Compact(slices.Clone(events))) != len(events) {
		t.Errorf("heard %.3q", events)
	}

	a.tell(b, largest+"x", true)
	eventually(t, "it says what is wrong", func() bool { return strings.Contains(fmt.Sprint(a.Trouble(b.id())), "at most") })
	a.tell(b, "small", true)
	b.awaitLast("small")
	a.awaitTrouble(b, nil)
}

func TestAPeerThatIsNotSoughtIsToldOnlyWhileItSeeks(t *testing.T) {
	member, former := newPair(t)
	posts := map[peer.ID]Post{former.id(): {Notice: []byte("you have left")}}
	for i := range 5000 {
		posts[peer.ID(fmt.Sprint(i))] = Post{}
	}
	member.start().Post(posts)
	if len(member.senders)+len(member.receivers) > 0 {
		t.Fatal("it keeps something for peers that have not asked")
	}
	former.start().tell(member, "am I in?", true)
	member.awaitLast("am I in?")
	former.awaitLast("you have left")

	former.tell(member, "farewell", false)
	member.awaitLast(gone)
	former.awaitLast(gone)
	member.awaitNoStreams()
	if dials := member.dials.Load(); dials > 0 {
		t.Errorf("it dialled %d times", dials)
	}
}

func TestOnlyTheStartIsKeptFromAPeerThatIsNotSought(t *testing.T) {
	member, former := newPair(t)
	member.start().tell(former, "you have left", false)
	former.start().tell(member, strings.Repeat("x", 1<<20), true)
	former.awaitLast("you have left")
	if events := member.events(); !slices.Equal(events, []string{strings.Repeat("x", unsoughtBytes) + "..."}) {
		t.Fatalf("heard %.200q", events)
	}
	former.tell(member, "the next one", true)
	member.awaitLast("the next one")
}

func TestOnlyPostedPeersAreHeardOrTold(t *testing.T) {
	a, b := newPair(t)
	a.start().Post(map[peer.ID]Post{"another": {Notice: []byte("secret")}})
	b.start().tell(a, "hello", true)
	b.awaitTrouble(a, errRefused)
	if events := slices.Concat(a.events(), b.events()); len(events) > 0 {
		t.Fatalf("heard %q", events)
	}

	a.tell(b, "welcome", true)
	a.awaitLast("hello")
	b.awaitLast("welcome")
	b.awaitTrouble(a, nil)

	a.Post(nil)
	a.awaitLast(gone)
	b.awaitLast(gone)
	b.awaitTrouble(a, errRefused)
	eventually(t, "it is forgotten", func() bool {
		a.Service.mu.Lock()
		defer a.Service.mu.Unlock()
		return len(a.senders)+len(a.receivers) == 0
	})
}

func TestOldReleaseIsNamedUntilItIsUpgradedOrAway(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		a, b := newPair(t)
		a.start().tell(b, "hello", true)
		a.awaitTrouble(b, errNotRunning)
		b.host.SetStreamHandler(wire.LogProtocol(keys.GroupID{}), func(s network.Stream) { _ = s.Reset() })
		a.awaitTrouble(b, ErrOldRelease)
		b.start().tell(a, "", false)
		b.awaitLast("hello")
		a.awaitTrouble(b, nil)

		b.Close()
		a.awaitTrouble(b, ErrOldRelease)
		_ = b.host.Close()
		a.awaitTrouble(b, swarm.ErrAllDialsFailed)
	})
}

// The peer called before stands for a process that died without closing its connections.
func TestRestartedPeerIsToldDespiteAStaleConnection(t *testing.T) {
	a, before := newPair(t)
	a.start().tell(before, "hello", false)
	before.start().tell(a, "first life", true)
	before.awaitLast("hello")
	before.Service.mu.Lock() // freezes the service
	defer before.Service.mu.Unlock()

	after := newPeer(t, libp2p.Identity(before.host.Peerstore().PrivKey(before.id())))
	after.learn(a)
	after.start().tell(a, "second life", true)
	after.awaitLast("hello")
	a.awaitLast("second life")
	if slices.Contains(a.events(), gone) {
		t.Errorf("heard %q", a.events())
	}
}

func TestBadInputEndsOnlyItsStream(t *testing.T) {
	a, b := newPair(t)
	a.start().tell(b, "", false)
	for name, data := range map[string][]byte{
		"an unknown flag":  {2, 0, 0, 0, 0},
		"too long":         header{size: MaxNotice + 1}.append(nil),
		"an error of Hear": framed("nonsense"),
	} {
		s := b.write(a, framed(name))
		a.awaitLast(name)
		must(s.Write(data))
		a.awaitLast(gone)
		if _, err := s.Read(make([]byte, 1)); !errors.Is(err, network.ErrReset) {
			t.Errorf("%s: the stream ended with %v", name, err)
		}
	}
}

func TestAFloodIsPacedAcrossStreams(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		a, b := newPair(t)
		a.start().tell(b, "", false)
		const half = noticesPerSecond + noticesPerSecond/10
		began := time.Now()
		for _, last := range []string{"one", "two"} {
			b.write(a, append(bytes.Repeat(framed(""), half), framed(last)...))
			a.awaitLast(last)
		}
		if took := time.Since(began); took < time.Second/5 {
			t.Errorf("%d notices were taken in %v", 2*half, took)
		}
	})
}

func TestAClaimedSizeTakesNoMemory(t *testing.T) {
	notice, err := readNotice(strings.NewReader("short"), header{size: MaxNotice}, MaxNotice)
	if !errors.Is(err, io.ErrUnexpectedEOF) || cap(notice) > 4<<10 {
		t.Errorf("took %d bytes and got %v", cap(notice), err)
	}
}

func TestCloseLeavesNothingOnTheHost(t *testing.T) {
	a, b := newConnectedPair(t)
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	for round := range 5 {
		notice := fmt.Sprint(round)
		a.start().tell(b, notice, true)
		b.start().tell(a, notice, round%2 == 0)
		a.awaitLast(notice)
		b.awaitLast(notice)
		a.Close()
		b.awaitLast(gone)
		b.Close()
		a.tell(b, "too late", true)
	}
	a.awaitNoStreams()
	if slices.Contains(a.events(), gone) || slices.Contains(a.host.Mux().Protocols(), a.protocol) {
		t.Errorf("it heard %q, and serves %v", a.events(), a.host.Mux().Protocols())
	}
}

func FuzzNotice(f *testing.F) {
	f.Add(framed("hello"))
	f.Add([]byte{1, 0xff, 0, 0, 0})
	f.Fuzz(func(t *testing.T, data []byte) {
		r := bytes.NewReader(data)
		h, err := readHeader(r)
		if err != nil {
			return
		}
		if notice, err := readNotice(r, h, unsoughtBytes); err == nil && !bytes.HasPrefix(data, append(h.append(nil), notice...)) {
			t.Errorf("%x is not a notice of %x", data, notice)
		}
	})
}
