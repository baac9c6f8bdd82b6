// Package chat is a terminal client of a running node.
//
// The node's disk is the scrollback. The screen holds the messages of one run of
// indexes and asks for the next page by index when it needs one, so a flood
// costs it no memory, and a restart of the node can cause no gap or repeat.
package chat

import (
	"context"
	"errors"
	"io"
	"time"

	tea "charm.land/bubbletea/v2"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

const (
	statusInterval = time.Second            // between looks at a quiet node
	framePause     = 30 * time.Millisecond  // between looks at a flooded one
	remotePause    = 200 * time.Millisecond // between looks at one over the network
	statusTimeout  = 5 * time.Second        // after which a node counts as not answering
	leaveGrace     = 2 * time.Second        // for typed messages to reach the node on quitting
)

// A Room is what a chat sends on, and what it shows.
type Room struct {
	Topic string
	Only  bool // show no other topic
}

// Topics returns the filter for a read.
func (r Room) Topics() []string {
	if !r.Only {
		return nil
	}
	return []string{r.Topic}
}

// entry names a topic that is not the room's. A sender could write the same label as
// text, but could as well choose that topic.
func (r Room) entry(m node.Message) entry {
	e := newEntry(m)
	switch label := "[" + m.Topic + "]"; {
	case m.Topic == r.Topic:
	case len(e.lines) == 0:
		e.lines = []string{label}
	default:
		e.lines[0] = label + " " + e.lines[0]
	}
	return e
}

// Run shows the full-screen chat on a terminal until the user quits or ctx
// ends. Its error quotes any message that was typed and not accepted.
func Run(ctx context.Context, c *client.Client, remote bool, room Room, in io.Reader, out io.Writer) error {
	status, err := fetchSnapshot(ctx, c, snapshot{})
	if err != nil {
		return err
	}
	calls, hangUp := context.WithCancel(ctx)
	defer hangUp()
	m := newModel(link{calls, c, remote, room}, status)
	_, err = tea.NewProgram(m,
		tea.WithContext(ctx), tea.WithInput(in), tea.WithOutput(out), tea.WithoutSignalHandler()).Run()
	if ctx.Err() != nil {
		err = nil
	}
	return errors.Join(err, m.authErr, m.outbox.unsent())
}

// A link makes the commands that call the node. The model keeps at most one of
// each kind in flight, and all end with ctx.
type link struct {
	ctx    context.Context
	client *client.Client
	remote bool // the client goes over the network
	room   Room
}

type (
	statusMsg struct {
		status snapshot
		err    error
	}
	pageMsg struct {
		origin string
		page   page
		err    error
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
		l.awaitMessage(last.Delivered + 1)
		ask, cancel := context.WithTimeout(l.ctx, statusTimeout)
		defer cancel()
		status, err := fetchSnapshot(ask, l.client, last)
		return statusMsg{status, err}
	}
}

func (l link) awaitMessage(index uint64) {
	if l.remote {
		time.Sleep(remotePause) // a wait that is broken off would cost a connection each time
		return
	}
	wait, cancel := context.WithTimeout(l.ctx, statusInterval)
	defer cancel()
	time.Sleep(framePause)
	for _, err := range l.client.ReadChunks(wait, node.Query{From: index, Follow: true}, client.ReadOptions{}) {
		if err != nil {
			<-wait.Done() // the status will say what is wrong
		}
		break
	}
}

// errPast ends a read that has gone beyond its span.
var errPast = errors.New("past the page")

// fetch reads a page, keeping only what a screen can use of each message.
func (l link) fetch(origin string, w pageRequest) tea.Cmd {
	return func() tea.Msg {
		p := page{span: w.span}
		q := node.Query{From: w.first, Origin: origin}
		if l.room.Only {
			q.Topics, q.Checkpoint = l.room.Topics(), func(at node.Place) error {
				if at.Next > w.last+1 {
					return errPast
				}
				return nil
			}
		}
		for chunk, err := range l.client.ReadChunks(l.ctx, q, client.ReadOptions{Limit: w.size()}) {
			if err != nil && !errors.Is(err, errPast) {
				return pageMsg{err: err}
			}
			for _, m := range chunk {
				if m.Index > w.last || !p.take(w, l.room.entry(m)) {
					return pageMsg{origin: origin, page: p}
				}
			}
		}
		if !l.room.Only && uint64(len(p.entries)) < w.size() {
			return pageMsg{err: errors.New("the node's history is shorter than it said")}
		}
		return pageMsg{origin: origin, page: p}
	}
}

func (l link) send(text string) tea.Cmd {
	return func() tea.Msg {
		seq, err := l.client.PublishWith(l.ctx, node.Envelope{Topic: l.room.Topic}, []byte(text))
		return sentMsg{seq, err}
	}
}

// IsNodeDown reports whether err only means that the node is down or going down,
// so that the call had no effect and can be made again later.
func IsNodeDown(err error) bool {
	return !errors.Is(err, node.ErrUnknownOutcome) &&
		(errors.Is(err, client.ErrNotRunning) || errors.Is(err, node.ErrClosed))
}
