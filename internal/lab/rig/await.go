//go:build linux

package rig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/node"
)

// Patience bounds every wait. A run that passes never uses it up.
const Patience = 5 * time.Minute

// A Check says what a member still lacks, or returns nil.
type Check func(context.Context, *Member) error

// Await waits until check passes for each member in turn.
func Await(ctx context.Context, members []*Member, check Check) error {
	ctx, cancel := context.WithTimeoutCause(ctx, Patience, fmt.Errorf("gave up after %v", Patience))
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

// Ready checks that the member can deliver.
func Ready(ctx context.Context, m *Member) error {
	status, err := m.Status(ctx)
	if err == nil && !status.Ready {
		return errors.New("it is not ready")
	}
	return err
}

// LinkedWith checks that the member has a link with each of the others.
func LinkedWith(others []*Member) Check {
	return func(ctx context.Context, m *Member) error {
		status, err := m.Status(ctx)
		if err != nil {
			return err
		}
		for _, other := range others {
			i := slices.IndexFunc(status.Members, func(s node.MemberStatus) bool { return s.Name == other.Name })
			if i < 0 {
				return fmt.Errorf("it knows no member %s", other.Name)
			}
			if !status.Members[i].Online {
				return fmt.Errorf("it has no link with %s: %s", other.Name, status.Members[i].Problem)
			}
		}
		return nil
	}
}

// Delivered checks that the member has delivered up to an index.
func Delivered(index uint64) Check {
	return func(ctx context.Context, m *Member) error {
		status, err := m.Status(ctx)
		if err == nil && status.Delivered < index {
			return fmt.Errorf("it has delivered %d of %d", status.Delivered, index)
		}
		return err
	}
}

// AwaitLinks waits until the members have links with each other, and can deliver.
func AwaitLinks(ctx context.Context, members ...*Member) error {
	if err := Await(ctx, members, LinkedWith(members)); err != nil {
		return err
	}
	return Await(ctx, members, Ready)
}
