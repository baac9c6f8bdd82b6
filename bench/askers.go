package main

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/signing"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// An asker asks for signed statements as fast as it gets answers. It makes the cheapest and the costliest kind of
// request. The proof of member 0's first message is the least work for each signature, because that message is
// alone in its batch. Pages from random places in the history are the most work.
type asker struct {
	*testbed
	group    *keys.Group
	answered atomic.Uint64
	before   node.Status // member 0's status when the flood began; every member had the messages that it counts
}

// requestsUnderWay is how many requests an asker keeps open at each member that it asks.
const requestsUnderWay = 16

// asked measures the full load without the asker, twice with it, and without it again. So a machine or a store
// that slows down steadily affects the runs with and without the asker equally.
func (r *run) asked(ctx context.Context) (_ result, err error) {
	a := &asker{testbed: r.testbed}
	if a.group, err = home.ReadGroup(a.nodes[0].Home()); err != nil {
		return result{}, err
	}
	if err := a.openSources(ctx); err != nil {
		return result{}, err
	}
	var quiet, beside series
	var asking time.Duration
	for _, asks := range []bool{false, true, true, false} {
		var res result
		measure := func(ctx context.Context) (err error) {
			// Wait for an answer first. An asker that gets none causes no work, and would look harmless.
			if answered := a.answered.Load(); asks {
				err = await(ctx, func() bool { return a.answered.Load() > answered })
			}
			if err == nil {
				res, err = r.full(ctx)
			}
			return err
		}
		if start := time.Now(); asks {
			err = during(ctx, a.flood, measure)
			beside, asking = append(beside, res.values[throughput]), asking+time.Since(start)
		} else {
			err = measure(ctx)
			quiet = append(quiet, res.values[throughput])
		}
		if err != nil {
			return result{}, err
		}
	}
	res := compared(a.answered.Load(), quiet, beside)
	res.values[answerRate] = float64(a.answered.Load()) / asking.Seconds()
	return res, nil
}

// flood asks until ctx ends, or until a request fails.
func (a *asker) flood(ctx context.Context) error {
	a.before = a.nodes[0].Status()
	g, ctx := errgroup.WithContext(ctx)
	repeat := func(ask func() error) {
		g.Go(func() (err error) {
			for err == nil {
				err = cmp.Or(ask(), ctx.Err())
			}
			return err
		})
	}
	for i := range requestsUnderWay {
		if a.asker == "token" {
			repeat(func() error { return a.askWithToken(ctx) })
			continue
		}
		for _, n := range a.nodes[:len(a.nodes)-1] {
			repeat(func() error { return a.askAsMember(ctx, n.ID(), byte(i%2)) })
		}
	}
	return g.Wait()
}

// askWithToken asks member 0. It does not verify, which would only take the machine's time from the members.
func (a *asker) askWithToken(ctx context.Context) error {
	if !a.pages {
		_, err := a.sources[0].Prove(ctx, a.nodes[0].ID(), 1)
		return a.count(err)
	}
	for _, err := range a.sources[0].Pages(ctx, node.PageQuery{Query: node.Query{From: 1 + rand.N(a.before.Delivered)}}) {
		if err := a.count(err); err != nil {
			return err
		}
	}
	return nil
}

// askAsMember writes a request straight to the signing stream, from the last member's host. So none of the limits
// apply that a correct member puts on its own requests. A signer has two budgets for each peer, and a request for
// a page is charged to the leading budget if leading is 1, and otherwise to the ordinary one.
func (a *asker) askAsMember(ctx context.Context, signer peer.ID, leading byte) error {
	const askPage, askProof = 1, 2
	id := a.group.ID()
	request, after, count := append([]byte{askProof, 0}, id[:]...), uint64(0), uint64(1)
	if a.pages {
		count = min(uint64(a.fit(2<<20)), a.before.Published)
		request[0], after = askPage, rand.N(a.before.Published-count+1)
		request = append(request, 0, leading, 0) // the page lies in epoch 0, and has no filter
	}
	author, _ := a.group.Number(a.nodes[0].ID())
	for _, number := range []uint64{uint64(author), after, after + count} {
		request = binary.AppendUvarint(request, number)
	}
	stream, err := a.lastHost.NewStream(ctx, signer, signing.ProtocolID(id))
	if err != nil {
		return err
	}
	defer func() { _ = stream.Reset() }()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	var answer [5]byte // its length, and a 0 if a signature follows
	_, writeErr := stream.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(request))), request...))
	if _, readErr := io.ReadFull(stream, answer[:]); writeErr == nil && readErr == nil {
		if answer[4] != 0 {
			return fmt.Errorf("%s refused to sign, with the code %d", signer, answer[4])
		}
		a.answered.Add(1)
	}
	return nil // the signer resets a stream if too many are open, and a faulty member just asks again
}

func (a *asker) count(err error) error {
	if err == nil {
		a.answered.Add(1)
	}
	return err
}
