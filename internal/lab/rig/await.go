//go:build linux

package rig

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/node"
)

// Timeout limits every wait. A run that passes never reaches it.
const Timeout = 5 * time.Minute

// A Check returns an error that says what a member still lacks, or nil.
type Check func(context.Context, *Member) error

// Await waits until check passes for each member in turn.
func Await(ctx context.Context, members []*Member, check Check) error {
	ctx, cancel := context.WithTimeoutCause(ctx, Timeout, fmt.Errorf("gave up after %v", Timeout))
	defer cancel()
	for _, m := range members {
		for last := check(ctx, m); last != nil; {
			if task.Sleep(ctx, 20*time.Millisecond) != nil {
				return fmt.Errorf("%w, while waiting for %s: %w", context.Cause(ctx), m.Name, last)
			}
			if err := check(ctx, m); err == nil || ctx.Err() == nil {
				last = err
			}
		}
	}
	return nil
}

// Is returns a Check of a member's status. The text what completes the sentence "it is not ...".
func Is(what string, holds func(node.Status) bool) Check {
	return func(ctx context.Context, m *Member) error {
		status, err := m.Status(ctx)
		if err == nil && !holds(status) {
			return fmt.Errorf("it is not %s; its status is %+v", what, status)
		}
		return err
	}
}

// Ready checks that the member can deliver.
var Ready = Is("ready", func(s node.Status) bool { return s.Ready })

// Delivered checks that the member has delivered up to an index.
func Delivered(index uint64) Check {
	return Is(fmt.Sprint("at index ", index), func(s node.Status) bool { return s.Delivered >= index })
}

// AwaitLinks waits until the members have links with each other, and can deliver.
func AwaitLinks(ctx context.Context, members ...*Member) error {
	return Await(ctx, members, Is("ready and linked with all", func(s node.Status) bool {
		for _, other := range members {
			if !slices.ContainsFunc(s.Members, func(m node.MemberStatus) bool { return m.Name == other.Name && m.Online }) {
				return false
			}
		}
		return s.Ready
	}))
}
