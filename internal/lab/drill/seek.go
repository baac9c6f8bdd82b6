//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

const (
	seekTarget  = 500 * time.Millisecond
	messageSize = 256
	batchSize   = 1000
	stretches   = 100 // of the history; the rare sender has a message in each
)

// seek times tail --after, from the command's start to its end, at a node just restarted.
func seek(ctx context.Context, g *group) error {
	if err := start(ctx, g.members...); err != nil {
		return err
	}
	busy, early, rare, reader := g.members[0], g.members[1], g.members[2], g.members[3]
	if err := fill(ctx, early, 10); err != nil {
		return err
	}
	for range stretches {
		if err := errors.Join(fill(ctx, rare, 1), fill(ctx, busy, max(*messages/stretches, 1))); err != nil {
			return err
		}
	}
	total, err := g.settle(ctx)
	if err != nil {
		return err
	}
	end, ids := node.Cursor{}, map[*rig.Member]peer.ID{}
	for _, m := range g.members {
		status, err := m.Status(ctx)
		if err != nil {
			return err
		}
		end[status.ID], ids[m] = status.Published, status.ID
	}

	var missed error
	for _, c := range []struct {
		what    string
		lacking map[*rig.Member]uint64
	}{
		{"the last ten", map[*rig.Member]uint64{busy: 10}},
		{"those, and five from the very start", map[*rig.Member]uint64{busy: 10, early: 5}},
		{"those, and a hundred from all through the history", map[*rig.Member]uint64{busy: 10, early: 5, rare: stretches}},
	} {
		cursor := maps.Clone(end)
		for m, count := range c.lacking {
			cursor[ids[m]] -= count
		}
		rig.Kill(reader)
		if err := start(ctx, reader); err != nil {
			return err
		}
		took, err := timeTail(ctx, reader, cursor, end)
		if err != nil {
			return fmt.Errorf("%s: %w", c.what, err)
		}
		fmt.Printf("  of %d messages, %s: %v\n", total, c.what, took.Round(time.Millisecond))
		if took > seekTarget {
			missed = fmt.Errorf("the target is %v", seekTarget)
		}
	}
	return missed
}

// fill returns once the member has delivered count more messages of its own.
func fill(ctx context.Context, m *rig.Member, count int) error {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	message := make([]byte, messageSize)
	var batch [][]byte
	var last uint64
	for ; count > 0; count -= len(batch) {
		batch = slices.Repeat([][]byte{message}, min(count, batchSize))
		first, err := m.PublishBatch(ctx, batch)
		if err != nil {
			return err
		}
		last = first + uint64(len(batch)) - 1
	}
	return m.AwaitDelivery(ctx, last)
}

// timeTail also checks that just the messages from cursor to end come, and advances cursor.
func timeTail(ctx context.Context, m *rig.Member, cursor, end node.Cursor) (time.Duration, error) {
	began, inOrder := time.Now(), true
	err := readTail(m.Command(ctx, *binary, "tail", "--json", "--no-follow", "--after", cursor.String()), func(l line) {
		inOrder = inOrder && l.Seq == cursor[l.Sender]+1
		cursor[l.Sender] = l.Seq
	})
	took := time.Since(began)
	if err == nil && (!inOrder || !maps.Equal(cursor, end)) {
		err = fmt.Errorf("tail has a gap or a repeat: it ends at %v, and the history at %v", cursor, end)
	}
	return took, err
}
