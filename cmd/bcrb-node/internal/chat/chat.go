// Package chat is the full-screen chat of "bcrb-node chat". It is a Bubble Tea program, and talks to a
// running node through package client.
//
// The chat keeps no history of its own. It holds only the messages of one range of indexes, and fetches the
// next page from the node by index when it needs one. So its memory does not grow during a flood of messages,
// and a restart of the node cannot cause a gap or a repeat.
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
	statusInterval = time.Second            // between status requests while no message arrives
	framePause     = 30 * time.Millisecond  // between status requests during a flood of messages
	remotePause    = 200 * time.Millisecond // between status requests over the network
	statusTimeout  = 5 * time.Second        // after which a node counts as not answering
	leaveGrace     = 2 * time.Second        // how long typed messages have to reach the node when the user quits
)

// A Room says on which topic a chat sends, and which topics it shows.
type Room struct {
	Topic string
	Only  bool // show no other topic
}

// Topics returns the value for [node.Query.Topics] that selects the messages which the room shows.
func (r Room) Topics() []string {
	if !r.Only {
		return nil
	}
	return []string{r.Topic}
}

// entry converts m for the screen. If m's topic is not the room's, it puts the topic before the text, in
// brackets. A sender could fake that label in its text, but gains nothing, since it may choose any topic
// anyway.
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

// Run shows the full-screen chat on a terminal until the user quits or ctx ends. Its error quotes any message
// that the user entered and that the node is not known to have accepted.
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

// A link makes the Bubble Tea commands that call the node. The model runs at most one command of each kind at
// a time, and all of them end with ctx.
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

// watch returns a command that fetches the status as soon as the node delivers a message that the snapshot
// last does not count yet, or else after statusInterval.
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
		time.Sleep(remotePause) // poll, because each cancelled stream would cost a new connection
		return
	}
	wait, cancel := context.WithTimeout(l.ctx, statusInterval)
	defer cancel()
	time.Sleep(framePause)
	for _, err := range l.client.ReadChunks(wait, node.Query{From: index, Follow: true}, client.ReadOptions{}) {
		if err != nil {
			<-wait.Done() // the status request will report the error
		}
		break
	}
}

// errPast ends a read that has gone past the indexes that it wanted.
var errPast = errors.New("past the page")

// fetch returns a command that reads a page. Of each message it keeps only as much as the screen can show.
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

// IsNodeDown reports whether err means only that the node is stopped or stopping. The call then had no
// effect, and can be repeated later.
func IsNodeDown(err error) bool {
	return !errors.Is(err, node.ErrUnknownOutcome) &&
		(errors.Is(err, client.ErrNotRunning) || errors.Is(err, node.ErrClosed))
}
