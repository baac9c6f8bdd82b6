package engine

import (
	"context"

	"github.com/bcrb-net/bcrb/internal/engine/core"
)

type (
	// A View is the group as a running engine sees it.
	View = core.View
	// A MemberView is one member in a View.
	MemberView = core.MemberView
)

// A viewRequest asks the runner for a view. The caller fills in pruning from the store, and the runner fills
// in view.
type viewRequest struct {
	pruning core.Pruning
	view    View
}

// View returns the present state of the group. It fails once the engine has stopped.
func (e *Engine) View() (_ View, err error) {
	epoch := e.backend.store
	request := &viewRequest{pruning: core.Pruning{Excess: epoch.Excess()}}
	p := &request.pruning
	if p.Excess > 0 {
		if p.Oldest, p.MustPass, err = epoch.NextToPrune(); err != nil {
			return View{}, err
		}
	}
	p.Floor, _, _ = epoch.LogBounds()
	if err := e.backend.mail.calls.postAndWait(context.Background(), message{view: request}); err != nil {
		return View{}, err
	}
	request.view.Starting = !e.Current()
	return request.view, nil
}
