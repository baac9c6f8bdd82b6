package chat

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	tea "charm.land/bubbletea/v2"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/node/server"
)

// A session drives the model as Bubble Tea does, against a real node's socket,
// but on the test's goroutine, so that the test can look at the screen.
type session struct {
	*model
	t        *testing.T
	messages chan tea.Msg
	commands sync.WaitGroup
}

func serve(t *testing.T, g *nodetest.Group, i int) *server.Server {
	t.Helper()
	s, err := server.Serve(g.Node(i))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func startSession(t *testing.T, dir string) *session { return startSessionIn(t, dir, Room{}) }

func startSessionIn(t *testing.T, dir string, room Room) *session {
	t.Helper()
	c := client.New(dir)
	status, err := fetchSnapshot(t.Context(), c, snapshot{})
	if err != nil {
		t.Fatal(err)
	}
	s := &session{model: newModel(link{t.Context(), c, false, room}, status), t: t, messages: make(chan tea.Msg)}
	t.Cleanup(s.commands.Wait)
	s.start(s.Init())
	s.do(tea.WindowSizeMsg{Width: 100, Height: 24})
	return s
}

func (s *session) start(cmd tea.Cmd) {
	if cmd == nil {
		return
	}
	s.commands.Go(func() {
		select {
		case s.messages <- cmd():
		case <-s.t.Context().Done():
		}
	})
}

func (s *session) do(msg tea.Msg) {
	if batch, ok := msg.(tea.BatchMsg); ok {
		for _, cmd := range batch {
			s.start(cmd)
		}
		return
	}
	_, cmd := s.Update(msg)
	s.start(cmd)
}

func (s *session) say(text string) {
	s.do(tea.PasteMsg{Content: text})
	s.do(tea.KeyPressMsg{Code: tea.KeyEnter})
}

func (s *session) until(what string, done func() bool) {
	s.t.Helper()
	deadline := time.After(2 * time.Minute)
	for !done() {
		select {
		case msg := <-s.messages:
			s.do(msg)
		case <-deadline:
			s.t.Fatalf("never saw %s:\n%s", what, s.screen())
		}
	}
}

func (s *session) see(text string) {
	s.t.Helper()
	s.until(text, func() bool { return strings.Contains(s.screen(), text) })
}

func publishNumbers(t *testing.T, n *node.Node, first, last int) {
	t.Helper()
	var batch [][]byte
	for i := first; i <= last; i++ {
		batch = append(batch, fmt.Appendf(nil, "#%d.", i))
	}
	if _, err := n.PublishBatch(t.Context(), batch); err != nil {
		t.Fatal(err)
	}
}

func TestPendingUntilThereIsAQuorum(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 4)
	serve(t, g, 0)
	s := startSession(t, g.Home(0))
	s.see("4/4 online")

	g.Stop(2)
	g.Stop(3)
	s.see("No quorum: 2 of the 3 members needed are online, so messages wait. Missing: node3 and node4.")
	s.see("○ node3")
	s.say("anyone?")
	s.until("the node accept it", func() bool { return !s.outbox.busy() })
	s.see("node1 ┊ anyone? (pending)")

	g.Start(2)
	s.see("node1 │ anyone?")
	if screen := s.screen(); strings.Count(screen, "anyone?") != 1 {
		t.Errorf("the delivered message still shows as pending:\n%s", screen)
	}
}

func TestRestartLeavesNoGapOrRepeat(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 4)
	server := serve(t, g, 0)
	s := startSession(t, g.Home(0))
	publishNumbers(t, g.Node(1), 1, 3)
	s.see("#3.")

	if err := server.Close(); err != nil {
		t.Fatal(err)
	}
	g.Stop(0)
	s.say("typed before it noticed")
	s.see("The node is not running")
	s.say("typed after")
	publishNumbers(t, g.Node(1), 4, 6)
	g.Await(1, 6)

	g.Start(0)
	serve(t, g, 0)
	s.see("│ typed after")
	var got []string
	for _, e := range s.history.entries {
		got = append(got, e.lines...)
	}
	if want := "#1. #2. #3. #4. #5. #6. typed before it noticed typed after"; strings.Join(got, " ") != want || len(s.outbox) > 0 {
		t.Errorf("got %q with %v pending, want %q", got, s.outbox, want)
	}
}

func TestFloodSparesAReaderWhoScrolledBack(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	serve(t, g, 0)
	publishNumbers(t, g.Node(0), 1, 300)
	g.Await(0, 300)
	s := startSession(t, g.Home(0))
	s.see("#300.")
	if first := s.history.held.first; first == 1 {
		t.Error("it loaded the whole history before it was asked to")
	}
	for !strings.Contains(s.screen(), "│ #1.") {
		s.do(tea.KeyPressMsg{Code: tea.KeyPgUp})
		s.until("older messages", func() bool { return !s.fetching })
	}

	publishNumbers(t, g.Node(0), 301, 50_000)
	s.see("49979 more below")
	s.see("│ #1.")
	s.do(tea.KeyPressMsg{Code: tea.KeyEscape})
	s.see("#50000.")
}

func TestRoomShowsAndSendsOnlyItsTopic(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	serve(t, g, 0)
	if _, err := g.Node(0).PublishWith(t.Context(), node.Envelope{Topic: "ops"}, []byte("long ago")); err != nil {
		t.Fatal(err)
	}
	publishNumbers(t, g.Node(0), 1, 5000)
	g.Await(0, 5001)
	room, all := startSessionIn(t, g.Home(0), Room{Topic: "ops", Only: true}), startSession(t, g.Home(0))
	room.see("node1 │ long ago")
	publishNumbers(t, g.Node(0), 5001, 9000)
	room.say("now")
	room.see("node1 │ now")
	if screen := room.screen(); strings.Contains(screen, "#") || !strings.Contains(screen, "long ago") || !strings.Contains(screen, "[ops]") {
		t.Errorf("the room shows:\n%s", screen)
	}
	all.see("node1 │ [ops] now")
	all.see("#9000.")
}

func TestRemovedTokenEndsTheChat(t *testing.T) {
	m := offlineModel(80, 24, "ann")
	m.takeStatus(statusMsg{err: client.ErrUnauthorized})
	if cmd := m.proceed(); cmd == nil || cmd() != tea.Quit() || !errors.Is(m.authErr, client.ErrUnauthorized) {
		t.Errorf("the chat goes on, with %v", m.authErr)
	}
}

func TestAnotherNodeInTheHomeStartsAfresh(t *testing.T) {
	m := offlineModel(80, 24, "ann")
	m.show("ann", "of the old group")
	m.Update(statusMsg{err: client.ErrNotRunning})
	m.outbox = outbox{{text: "for the old group"}}
	m.Update(statusMsg{status: snapshot{Status: node.Status{GroupID: "other", Name: "ann", Members: m.status.Members}}})
	if screen := m.screen(); strings.Contains(screen, "of the old group") || m.outbox[0].stage != refused {
		t.Errorf("outbox %v, screen:\n%s", m.outbox, screen)
	}
}

func TestOnlyWhatWasCertainlyNotSentIsSentAgain(t *testing.T) {
	b := outbox{{text: "a"}, {text: "b"}, {text: "c"}, {text: "d"}}
	for _, step := range []struct {
		want    string
		outcome error
	}{
		{"a", client.ErrNotRunning},
		{"a", errors.Join(node.ErrUnknownOutcome, node.ErrClosed)},
		{"b", node.ErrClosed},
		{"b", nil},
		{"c", context.Canceled},
	} {
		if text, ok := b.next(); !ok || text != step.want {
			t.Fatalf("next is %q, want %q", text, step.want)
		}
		if text, ok := b.next(); ok {
			t.Fatalf("%q would overtake %q", text, step.want)
		}
		b.settle(1, step.outcome)
	}
	want := `"a" may not have been sent; "c" was not sent; "d" was not sent`
	if err := b.unsent(); err == nil || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
}
