package streams

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

func TestBrokenConnectionsLoseAndRepeatNothing(t *testing.T) {
	members := newCluster(t, 2).group()
	owner, follower := members[0], members[1]
	for i := range 60 {
		owner.publish([]int{0, 100, 20 << 10, 200 << 10}[i%4])
	}
	var chunks atomic.Int32
	follower.onChunk = func(context.Context) error {
		if chunks.Add(1)%8 == 0 {
			return follower.host.Network().ClosePeer(owner.host.ID())
		}
		return nil
	}
	owner.start()
	follower.start()
	eventually(t, "the log is read", func() bool { return len(follower.framesFrom(0)) >= len(owner.log) })
	for i, got := range follower.framesFrom(0) {
		if got.Entry != owner.log[i] {
			t.Fatalf("frame %d is %v %v", i+1, got.Kind, got.Slot)
		}
		if got.Kind == protocol.Init && !bytes.Equal(got.Ciphertext.Data, owner.held[got.Slot].Data) {
			t.Fatalf("the ciphertext of %v changed", got.Slot)
		}
	}
	if blamed := locked(follower, func() int { return len(follower.blamed) }); blamed > 0 || chunks.Load() < 16 {
		t.Errorf("%d faults in %d chunks", blamed, chunks.Load())
	}
	follower.mesh.Stored(0, 7)
	eventually(t, "the owner hears what is stored", func() bool { return owner.mesh.Link(1).Passed == 7 })
}

func TestNoFramesAreTakenUntilEnoughPeersShookHands(t *testing.T) {
	members := newCluster(t, 4).group()
	members[1].publish(1)
	members[0].start()
	members[1].start()
	eventually(t, "the two are linked", func() bool { l := members[0].mesh.Link(1); return l.Following && l.Serving })
	if members[0].hasStarted() {
		t.Fatal("started with one peer of three")
	}

	// Repair requests are answered even before the start. This round trip also gives the log time to arrive.
	slot, want := members[1].publish(100 << 10)
	var answers []Answer
	queries := []Query{{Slot: slot, Ciphertext: want.Digest}, {Slot: slot, Ciphertext: protocol.Digest{1}}, {Slot: protocol.Slot{Number: 9}}}
	err := members[0].mesh.Repair(t.Context(), 1, queries, func(a Answer) error {
		answers = append(answers, a)
		return nil
	})
	if err != nil || len(answers) != 3 {
		t.Fatalf("got %d answers: %v", len(answers), err)
	}
	if !bytes.Equal(answers[0].Ciphertext.Data, want.Data) || answers[1] != (Answer{Slot: slot, Ready: want.Digest}) || answers[2] != (Answer{Slot: queries[2].Slot}) {
		t.Errorf("wrong answers: %v", answers[1:])
	}
	if got := members[0].framesFrom(1); len(got) > 0 {
		t.Fatalf("took %d frames while starting", len(got))
	}

	members[2].start()
	eventually(t, "frames are taken", func() bool { return len(members[0].framesFrom(1)) == 4 })
}

func TestPausedFollowerFindsARestartedOwner(t *testing.T) {
	members := newCluster(t, 2).group()
	owner, follower := members[0], members[1]
	var offers atomic.Int32
	follower.onChunk = func(ctx context.Context) error {
		if offers.Add(1) > 1 {
			return nil
		}
		<-ctx.Done()
		return ctx.Err()
	}
	owner.publish(1)
	owner.start()
	follower.start()
	eventually(t, "the follower pauses", func() bool { return offers.Load() == 1 })
	owner.mesh.Close()
	owner.start()
	eventually(t, "the chunk is offered again", func() bool { return len(follower.framesFrom(0)) == 2 })
}

func TestMemberIsToldWhyItIsRefused(t *testing.T) {
	for cause, spoil := range map[wire.Cause]func(c *cluster, members []*testMember){
		wire.OtherGroup: func(c *cluster, members []*testMember) { members[1] = c.group()[1] },
		wire.OtherKey:   func(c *cluster, members []*testMember) { members[1] = c.deal(members[0].ring.Group(), c.ids)[1] },
		wire.Pruned:     func(_ *cluster, members []*testMember) { members[0].floor = 1 },
		wire.Fork:       func(_ *cluster, members []*testMember) { members[1].cursors[0] = Cursor{Position: 1, Hash: Hash{1}} },
	} {
		t.Run(cause.String(), func(t *testing.T) {
			c := newCluster(t, 2)
			members := c.group()
			spoil(c, members)
			owner, follower := members[0], members[1]
			owner.publish(1)
			owner.start()
			follower.start()
			eventually(t, "the cause is known", func() bool { return strings.Contains(follower.mesh.Link(0).Problem, cause.String()) })
			if len(follower.framesFrom(0)) > 0 || owner.halt() != nil {
				t.Error("frames were sent, or the owner halted without proof")
			}
		})
	}
}

func TestOwnerHaltsOnItsOwnMark(t *testing.T) {
	for name, position := range map[string]uint64{"past the end": 3, "another hash": 2} {
		t.Run(name, func(t *testing.T) {
			members := newCluster(t, 2).group()
			owner, follower := members[0], members[1]
			owner.publish(1)
			follower.cursors[0].Mark = wire.NewMark(owner.ring.MarkKey(), position, Hash{1})
			owner.start()
			follower.start()
			eventually(t, "the owner halts", func() bool { return errors.Is(owner.halt(), ErrForked) })
			if owner.hasStarted() {
				t.Error("that handshake counted toward starting")
			}
		})
	}
}

// refusalOf sends a request, and returns the cause of its refusal. It checks that no bytes follow the
// refusal.
func (c *cluster) refusalOf(from, to host.Host, id libp2p.ID, request []byte) wire.Cause {
	c.Helper()
	if err := c.connect(c.Context(), from, to.ID()); err != nil {
		c.Fatal(err)
	}
	s := must(from.NewStream(c.Context(), to.ID(), id))
	defer s.Close()
	must(s.Write(request))
	r := bufio.NewReader(s)
	err := wire.ReadReply(r)
	refusal, ok := errors.AsType[*wire.Refusal](err)
	if !ok {
		c.Fatalf("on %s, got %v", id, err)
	}
	if rest, _ := io.ReadAll(r); len(rest) > 0 {
		c.Errorf("%d bytes followed the refusal", len(rest))
	}
	return refusal.Cause
}

func TestStrangersAndOtherVersionsGetNoFrame(t *testing.T) {
	c := newCluster(t, 3)
	members := c.deal(groupOf(c.ids[:2]), c.ids[:2])
	owner, stranger := members[0], c.hosts[c.ids[2].ID()]
	slot, held := owner.publish(1)
	greeting := owner.start().mesh.greeting
	newer := greeting
	newer.Version++
	for id, request := range map[libp2p.ID][]byte{
		wire.LogProtocol(greeting.Group):    Cursor{}.Append(nil),
		wire.AnyLog:                         Cursor{}.Append(nil),
		wire.RepairProtocol(greeting.Group): wire.AppendQueries(nil, []Query{{Slot: slot, Ciphertext: held.Digest}}),
	} {
		if cause := c.refusalOf(stranger, owner.host, id, append(greeting.Append(nil), request...)); cause != wire.OtherGroup {
			t.Errorf("a stranger on %s is told: %v", id, cause)
		}
		if cause := c.refusalOf(members[1].host, owner.host, id, append(newer.Append(nil), request...)); cause != wire.OtherVersion {
			t.Errorf("a newer member on %s is told: %v", id, cause)
		}
	}
}

func TestOnlyAnOrderedLogMayHoldStatements(t *testing.T) {
	c := newCluster(t, 2)
	for _, order := range []keys.Order{keys.CausalOrder, keys.TotalOrder} {
		members := c.deal(must(keys.NewGroupWithOrder("test", groupOf(c.ids).Members(), order)), c.ids)
		owner, follower := members[0], members[1]
		f := protocol.Frame{Kind: protocol.Statements, Statements: strings.Repeat("s", wire.MaxStatementsFrame)}
		owner.log = []Entry{{Frame: f, Hash: Hash{}.Next(f)}}
		owner.start()
		follower.start()
		blamed := func() bool { return locked(follower, func() bool { return len(follower.blamed) > 0 }) }
		eventually(t, "the frame is read or refused", func() bool { return blamed() || len(follower.framesFrom(0)) > 0 })
		if got := follower.framesFrom(0); blamed() != (order == keys.CausalOrder) || !blamed() && got[0].Entry != owner.log[0] {
			t.Errorf("in the %s order, the follower read %d frames, and blames the owner: %v", order, len(got), blamed())
		}
	}
}
