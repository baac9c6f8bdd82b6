package main

import (
	"fmt"
	"time"

	"github.com/bcrb-net/bcrb/cmd/bcrb-node/internal/describe"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// progressLineInterval is the time between lines of progress when there is no terminal.
const progressLineInterval = 10 * time.Second

// A changeReport records what the command run has already printed about changes of members.
type changeReport struct {
	announcer               *announcer
	epochs                  int // how many epochs have been reported
	copying, left, released bool
}

// changes prints what has happened to the group's members since the last call.
func (r *reporter) changes(status node.Status, epochs []node.Epoch) {
	told := &r.change
	for ; told.epochs < len(epochs); told.epochs++ {
		begun := epochs[told.epochs]
		r.notef("epoch %d, fingerprint %s: %s", begun.Number, begun.Fingerprint, describe.Change(epochs[told.epochs-1], begun))
	}
	if status.Left && !told.left {
		r.notef("left: this member is out of the group, and publishes no more; keep it running until it is released")
	}
	if status.Released && !told.released {
		r.notef("released: the group needs this node no more; it serves its own history until you stop it")
	}
	copying := status.Copying()
	switch {
	case copying && !told.copying:
		r.beginWork(describeCopying(status))
	case copying:
		r.showWork(describeCopying(status))
	case told.copying && status.Uncopied > 0:
		r.notef("the copying has ended; history is copied from index %d, without the %s before it", status.Oldest, display.Count(status.Uncopied, "message"))
	case told.copying:
		r.notef("history is copied, from index %d", max(status.Oldest, 1))
	}
	told.copying, told.left, told.released = copying, status.Left, status.Released

	var lines []string
	for _, p := range status.Proposals {
		lines = append(lines, proposalLines(p, status.Order)...)
	}
	told.announcer.announce(append(lines, changeNotes(status)...))
}

// migration reports how far the store's upgrade has come.
func (r *reporter) migration(done, total uint64) {
	if !r.migrating {
		r.migrating = true
		r.beginWork("upgrading the store to this release's format; nothing is lost if that is cut short")
	}
	r.showWork(fmt.Sprintf("upgrading the store: %d%%", 100*min(done, total)/max(total, 1)))
}

func (r *reporter) beginWork(text string) {
	r.notef("%s", text)
	r.lastWorkLine = time.Now()
}

// showWork shows the progress of long work. On a terminal it rewrites one line. Elsewhere, as in a system
// journal, it prints a new line from time to time.
func (r *reporter) showWork(text string) {
	switch {
	case r.progress.due():
		r.progress.show("%s", display.Escape(text))
	case r.progress.silent() && time.Since(r.lastWorkLine) >= progressLineInterval:
		r.beginWork(text)
	}
}
