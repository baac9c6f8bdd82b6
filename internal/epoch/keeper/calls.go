package keeper

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// Approve backs a successor. That is on disk when it returns nil.
func (k *Keeper) Approve(ctx context.Context, successor *keys.Group) error {
	return k.call(ctx, func() error {
		if successor.Epoch() > 0 && k.store.Chronicle().Holds(successor) && successor.Epoch() == k.store.Chronicle().Latest() {
			return nil // the others were enough
		}
		if s := k.State(); s.Dismissed && s.Winner == successor.ID() {
			return nil
		}
		if _, staying := successor.Number(k.self()); staying && k.machine.Check(successor) == nil {
			if err := home.CheckKeyFiles(k.cfg.Dir); err != nil {
				return err
			}
		}
		return k.machine.Approve(time.Now(), successor)
	})
}

// Withdraw backs nothing.
func (k *Keeper) Withdraw(ctx context.Context) error { return k.call(ctx, k.machine.Withdraw) }

// call has the keeper's goroutine change the machine, and waits for the step after that.
func (k *Keeper) call(ctx context.Context, change func() error) error {
	var (
		result  error
		stepped <-chan struct{}
		ran     = make(chan struct{})
	)
	err := k.post(ctx, func() error {
		result, stepped = change(), k.State().Over
		close(ran)
		return nil
	})
	if err != nil {
		return err
	}
	// It is too late to give up: the caller must know whether it has approved.
	life := k.tasks.Context()
	if err := task.Await(context.Background(), life, ran); err != nil {
		return err
	}
	if result != nil {
		return result
	}
	return task.Await(context.Background(), life, stepped)
}
