package node_test

import (
	"bytes"
	"context"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/protocol"
)

// answers reports whether a request gets any answer other than the refusal that a non-member would get.
func answers(ctx context.Context, from host.Host, to peer.ID, id libp2p.ID, request []byte) bool {
	s, err := from.NewStream(ctx, to, id)
	if err != nil {
		return false
	}
	defer func() { _ = s.Reset() }()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	_, _ = s.Write(request) // a failure shows in the read below
	refusal := wire.AppendReply(nil, &wire.Refusal{Cause: wire.OtherGroup})
	answer := make([]byte, len(refusal)+1)
	n, _ := s.Read(answer)
	return n > 0 && !bytes.Equal(answer[:n], refusal)
}

// The members run on applications' hosts, which let anyone connect, so each protocol must check membership
// itself. The same requests from a member that stays are answered, which shows that they are well formed.
func TestRemovedMemberIsAnsweredNothingOfTheNextEpoch(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newGated(t, 5)
		next := g.Change([]int{node1, node2, node3, node4}, nil, node5)
		g.Deliver(node1, "not for node5")
		awaitCleanup(g, node1)
		g.Stop(node4, node5)

		ring, err := home.ReadKeyring(g.Home(node1))
		g.Check(err)
		greeting := wire.Greeting{Version: wire.Version, Group: next.ID(), Key: ring.KeyHash()}.Append(nil)
		listFirstAuthor := []byte{1, 0, 0, 0, 0, 3, 0, 1, 1}
		for id, request := range map[libp2p.ID][]byte{
			wire.LogProtocol(next.ID()):                           slices.Concat(greeting, make([]byte, wire.CursorSize)),
			wire.RepairProtocol(next.ID()):                        wire.AppendQueries(greeting, []wire.Query{{Slot: protocol.Slot{Number: 1}}}),
			wire.ClosingProtocol(next.ID()):                       slices.Concat(greeting, make([]byte, wire.MarkSize)),
			libp2p.ID("/bcrb/history/" + next.FirstID().String()): listFirstAuthor,
		} {
			for i, stays := range map[int]bool{node4: true, node5: false} {
				asker, asked := g.Gates[i], g.Gates[node1]
				g.Check(asker.Connect(g.Bounded(), *host.InfoFromHost(asked)))
				if answers(g.Bounded(), asker, asked.ID(), id, request) != stays {
					t.Errorf("%s is answered on %s: %t", g.Local.Name(i), id, !stays)
				}
			}
		}
	})
}
