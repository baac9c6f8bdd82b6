package streams

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// A cluster is a set of identities, each with a host that accepts connections from anyone.
type cluster struct {
	*testing.T
	ids    []*keys.Identity
	hosts  map[peer.ID]host.Host
	shared bool
}

func newCluster(t *testing.T, size int, opts ...libp2p.Option) *cluster {
	testhost.Parallel(t)
	c := &cluster{T: t, hosts: map[peer.ID]host.Host{}}
	for i := range size {
		id := must(keys.NewIdentity(fmt.Sprint("member", i)))
		c.ids, c.hosts[id.ID()] = append(c.ids, id), testhost.New(t, append(opts, libp2p.Identity(id.PrivKey()))...)
	}
	return c
}

// onlyQUIC makes a cluster's hosts use only QUIC, on loopback.
var onlyQUIC = libp2p.ChainOptions(libp2p.NoListenAddrs, libp2p.ListenAddrStrings("/ip4/127.0.0.1/udp/0/quic-v1"), libp2p.Transport(libp2pquic.NewTransport))

func groupOf(ids []*keys.Identity) *keys.Group {
	var members []keys.Member
	for _, id := range ids {
		members = append(members, keys.Member{Name: id.Name(), ID: id.ID()})
	}
	return must(keys.NewGroup("test", members))
}

// deal makes a group key, and returns the group's members by number. They are not started yet.
func (c *cluster) deal(group *keys.Group, ids []*keys.Identity) []*testMember {
	cert, shares, err := keys.Deal(group, ids)
	if err != nil {
		c.Fatal(err)
	}
	members := make([]*testMember, len(ids))
	for i, id := range ids {
		ring := must(keys.NewKeyring(id, group, cert, shares[i]))
		members[ring.Self()] = c.newMember(ring)
	}
	return members
}

func (c *cluster) newMember(ring *keys.Keyring) *testMember {
	size := ring.Group().Size()
	return &testMember{
		cluster: c, ring: ring, host: c.hosts[ring.Identity().ID()], grown: make(chan struct{}), held: map[protocol.Slot]keys.Ciphertext{},
		read: make([][]Incoming, size), cursors: make([]Cursor, size),
	}
}

func (c *cluster) group() []*testMember { return c.deal(groupOf(c.ids), c.ids) }

func (c *cluster) connect(ctx context.Context, from host.Host, to peer.ID) error {
	from.Network().(*swarm.Swarm).Backoff().Clear(to)
	return from.Connect(ctx, peer.AddrInfo{ID: to, Addrs: c.hosts[to].Addrs()})
}

// A testMember is a mesh on a Backend that keeps everything in memory.
type testMember struct {
	cluster    *cluster
	ring       *keys.Keyring
	host       host.Host
	mesh       *Mesh
	statements StatementBackend

	mu      sync.Mutex
	log     []Entry
	floor   uint64
	grown   chan struct{}
	held    map[protocol.Slot]keys.Ciphertext
	read    [][]Incoming
	cursors []Cursor
	blamed  []protocol.Fault
	halted  error
	onChunk func(context.Context) error
}

func (m *testMember) start() *testMember {
	m.mesh = New(Config{Host: m.host, Keyring: m.ring, Backend: m, Statements: m.statements, SharedHost: m.cluster.shared, Connect: func(ctx context.Context, member int) error {
		return m.cluster.connect(ctx, m.host, m.ring.Group().Member(member).ID)
	}})
	if err := m.mesh.Start(); err != nil {
		m.cluster.Fatal(err)
	}
	m.cluster.Cleanup(m.mesh.Close)
	return m
}

// publish logs an INIT of about the given size, and an ECHO for it.
func (m *testMember) publish(size int) (protocol.Slot, keys.Ciphertext) {
	m.mu.Lock()
	defer m.mu.Unlock()
	slot := protocol.Slot{Sender: m.ring.Self(), Number: uint64(len(m.log)/2 + 1)}
	c := m.ring.Seal(slot.Number, make([]byte, keys.SealPrefix+size))
	m.held[slot] = c
	for _, kind := range []protocol.Kind{protocol.Init, protocol.Echo} {
		f := protocol.Frame{Kind: kind, Slot: slot, Digest: c.Digest}
		m.log = append(m.log, Entry{Frame: f, Hash: m.hashAt(uint64(len(m.log))).Next(f)})
	}
	close(m.grown)
	m.grown = make(chan struct{})
	return slot, c
}

func (m *testMember) hashAt(position uint64) Hash {
	if position == 0 {
		return Hash{}
	}
	return m.log[position-1].Hash
}

func locked[T any](m *testMember, get func() T) T {
	m.mu.Lock()
	defer m.mu.Unlock()
	return get()
}

func (m *testMember) framesFrom(member int) []Incoming {
	return locked(m, func() []Incoming { return m.read[member] })
}

func (m *testMember) LogBounds() (floor, end uint64, grown <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.floor, uint64(len(m.log)), m.grown
}

func (m *testMember) LogEntries(after uint64) ([]Entry, error) {
	return locked(m, func() []Entry { return m.log[after:] }), nil
}

func (m *testMember) LogHash(position uint64) (Hash, error) {
	return locked(m, func() Hash { return m.hashAt(position) }), nil
}

func (m *testMember) Ciphertext(s protocol.Slot) (keys.Ciphertext, error) {
	return locked(m, func() keys.Ciphertext { return m.held[s] }), nil
}

func (m *testMember) Readies(_ context.Context, queries []Query) (readies []protocol.Digest, _ error) {
	for _, q := range queries {
		readies = append(readies, must(m.Ciphertext(q.Slot)).Digest)
	}
	return readies, nil
}

func (m *testMember) Resume(_ context.Context, member int) (Cursor, error) {
	return locked(m, func() Cursor { return m.cursors[member] }), nil
}

func (m *testMember) Receive(ctx context.Context, member int, chunk Chunk) error {
	if m.onChunk != nil {
		if err := m.onChunk(ctx); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.read[member] = append(m.read[member], chunk.Frames...)
	m.cursors[member] = Cursor{Position: chunk.Mark.Position, Hash: chunk.Mark.Hash, Mark: chunk.Mark}
	return nil
}

func (m *testMember) Committed(int) uint64 { return 0 }

func (m *testMember) Blame(_ int, fault protocol.Fault) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.blamed = append(m.blamed, fault)
}

func (m *testMember) Halt(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.halted = err
}
