// Package chat is a terminal client of a running node.
//
// The node's disk is the scrollback. The screen holds one run of consecutive
// indexes and asks for the next page by index when it needs one, so a flood
// costs it no memory, and a restart of the node can cause no gap or repeat.
package chat

import (
	"context"
	"errors"
	"io"
	"time"

	tea "charm.land/bubbletea/v2"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

const (
	statusInterval = time.Second           // between looks at a quiet node
	framePause     = 30 * time.Millisecond // between looks at a flooded one
	statusTimeout  = 5 * time.Second       // after which a node counts as not answering
	leaveGrace     = 2 * time.Second       // for typed messages to reach the node on quitting
)

// Run shows the full-screen chat on a terminal until the user quits or ctx
// ends. Its error quotes any message that was typed and not accepted.
func Run(ctx context.Context, client *api.Client, in io.Reader, out io.Writer) error {
	status, err := look(ctx, client, snapshot{})
	if err != nil {
		return err
	}
	calls, hangUp := context.WithCancel(ctx)
	defer hangUp()
	m := newModel(link{calls, client}, status)
	_, err = tea.NewProgram(m,
		tea.WithContext(ctx), tea.WithInput(in), tea.WithOutput(out), tea.WithoutSignalHandler()).Run()
	if ctx.Err() != nil {
		err = nil
	}
	return errors.Join(err, m.outbox.unsent())
}

// A link makes the commands that call the node. The model keeps at most one of
// each kind in flight, and all end with ctx.
type link struct {
	ctx    context.Context
	client *api.Client
}

type (
	statusMsg struct {
		status snapshot
		err    error
	}
	pageMsg struct {
		origin  string
		entries []entry
		err     error
	}
	sentMsg struct {
		seq uint64
		err error
	}
)

// watch reports the status once a message has come since the last one, or after
// statusInterval.
func (l link) watch(last snapshot) tea.Cmd {
	return func() tea.Msg {
		wait, cancel := context.WithTimeout(l.ctx, statusInterval)
		defer cancel()
		time.Sleep(framePause)
		for _, err := range l.client.Chunks(wait, api.Query{From: last.Delivered + 1, Follow: true}) {
			if err != nil {
				<-wait.Done() // the status will say what is wrong
			}
			break
		}
		ask, cancel := context.WithTimeout(l.ctx, statusTimeout)
		defer cancel()
		status, err := look(ask, l.client, last)
		return statusMsg{status, err}
	}
}

// fetch reads the messages in s, keeping only what a screen can use of each.
func (l link) fetch(origin string, s span) tea.Cmd {
	return func() tea.Msg {
		var entries []entry
		for chunk, err := range l.client.Chunks(l.ctx, api.Query{From: s.first}) {
			if err != nil {
				return pageMsg{err: err}
			}
			for _, m := range chunk {
				entries = append(entries, newEntry(m))
				if m.Index == s.last {
					return pageMsg{origin: origin, entries: entries}
				}
			}
		}
		return pageMsg{err: errors.New("the node's history is shorter than it said")}
	}
}

func (l link) send(text string) tea.Cmd {
	return func() tea.Msg {
		seq, err := l.client.Publish(l.ctx, []byte(text))
		return sentMsg{seq, err}
	}
}

// IsAway reports whether err only means that the node is down or going down,
// so that the call had no effect and can be made again later.
func IsAway(err error) bool {
	return !errors.Is(err, node.ErrUnknownOutcome) &&
		(errors.Is(err, api.ErrNotRunning) || errors.Is(err, node.ErrClosed))
}
