package chat

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"charm.land/bubbles/v2/key"
	"charm.land/bubbles/v2/textarea"
	tea "charm.land/bubbletea/v2"
	"github.com/charmbracelet/x/ansi"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

const maxInputRows = 4

// The text area would turn a tab into spaces. So the input holds tabStandIn in place of each tab, and the
// screen shows tabSign. tabStandIn is a noncharacter, which Unicode reserves for such internal use.
const (
	tabStandIn = "\ufdd0"
	tabSign    = "→"
)

// pasteCleaner restores the line ends in pasted text, which terminals send as carriage returns.
var pasteCleaner = strings.NewReplacer("\r\n", "\n", "\r", "\n")

type model struct {
	link link

	status      snapshot // the last one received, with its members sorted by name
	unreachable error    // why the node does not answer; reset by the next status
	fetchErr    error    // why the last page did not arrive; reset by the next page
	authErr     error    // the node has refused the token, which ends the chat
	fetching    bool     // a page is being fetched, or its fetch has failed since the last status
	retry       bool     // a fetch has failed, and is tried again when the next status arrives

	history scrollback
	outbox  outbox
	input   textarea.Model
	refusal string // why the last key or paste did nothing

	width, height int
	cells         ansi.Method // how the renderer measures text
	panelToggled  bool
	helping       bool // the help is shown, until the next key
	leaving       bool
}

func newModel(l link, status snapshot) *model {
	m := &model{link: l, input: newInput(), cells: ansi.WcWidth}
	m.history.draw, m.history.sparse = m.drawEntry, l.room.Only
	m.setStatus(status)
	return m
}

func newInput() textarea.Model {
	input := textarea.New()
	input.SetStyles(textarea.Styles{
		Focused: textarea.StyleState{Placeholder: faint, Prompt: bold, Selection: inverse},
		Cursor:  textarea.CursorStyle{Shape: tea.CursorBlock, Blink: true},
	})
	input.SetPromptFunc(2, func(p textarea.PromptInfo) string {
		if p.LineNumber == 0 {
			return "> "
		}
		return "  "
	})
	input.SetVirtualCursor(false)
	input.ShowLineNumbers = false
	input.MaxWidth = 0
	input.DynamicHeight, input.MaxHeight = true, maxInputRows
	input.MaxContentHeight = 2 * maxTextBytes // too high to reach, since it would cut a paste short
	input.KeyMap.InsertNewline = key.NewBinding(key.WithKeys("alt+enter", "shift+enter", "ctrl+j"))
	input.KeyMap.Paste.SetEnabled(false) // the terminal's own paste needs no helper program
	input.KeyMap.CopySelection.SetEnabled(false)
	input.Focus()
	return input
}

func (m *model) Init() tea.Cmd { return m.link.watch(m.status) }

func (m *model) Update(msg tea.Msg) (tea.Model, tea.Cmd) {
	var cmd tea.Cmd
	switch msg := msg.(type) {
	case tea.WindowSizeMsg:
		m.resize(msg.Width, msg.Height)
	case tea.ModeReportMsg:
		if msg.Mode == ansi.ModeUnicodeCore && !msg.Value.IsNotRecognized() && !msg.Value.IsPermanentlyReset() {
			m.cells = ansi.GraphemeWidth
		}
	case tea.KeyPressMsg:
		m.refusal, m.helping = "", false
		cmd = m.press(msg)
	case tea.PasteMsg:
		m.refusal, m.helping = "", false
		if text := pasteCleaner.Replace(msg.Content); m.fits(text) {
			m.input, cmd = m.input.Update(tea.PasteMsg{Content: strings.ReplaceAll(text, "\t", tabStandIn)})
		}
	case statusMsg:
		m.takeStatus(msg)
		cmd = m.link.watch(m.status)
	case pageMsg:
		m.takePage(msg)
	case sentMsg:
		m.outbox.settle(msg.seq, msg.err)
		if IsNodeDown(msg.err) {
			m.unreachable = msg.err
		}
	}
	m.history.height = m.bodyHeight()
	return m, tea.Batch(cmd, m.proceed())
}

// proceed starts the calls to the node that are due now, or quits.
func (m *model) proceed() tea.Cmd {
	if m.authErr != nil || m.leaving && (m.unreachable != nil || !m.outbox.busy()) {
		return tea.Quit
	}
	if m.unreachable != nil {
		return nil
	}
	var fetch, send tea.Cmd
	if !m.fetching {
		if w, ok := m.history.nextRequest(); ok {
			m.fetching, fetch = true, m.link.fetch(m.status.origin(), w)
		} else {
			m.outbox.dropDelivered(m.self().Delivered)
		}
	}
	if text, ok := m.outbox.next(); ok {
		send = m.link.send(text)
	}
	return tea.Batch(fetch, send)
}

func (m *model) resize(width, height int) {
	m.width, m.height = width, height
	m.input.Placeholder = "Enter sends · Alt-Enter new line · PgUp scrolls · Tab members · Ctrl-C quits"
	if width < ansi.StringWidth(m.input.Placeholder)+3 {
		m.input.Placeholder = "Tab members · Ctrl-C quits"
	}
	m.input.SetWidth(width)
	m.history.height = m.bodyHeight()
	if !m.history.following() {
		m.history.scroll(0)
	}
}

func (m *model) press(k tea.KeyPressMsg) (cmd tea.Cmd) {
	// Terminals send the mouse wheel as the Up and Down keys. So those keys scroll the history, unless the
	// input has several rows for the cursor to move in.
	arrowsScroll := m.input.Height() == 1
	switch name := k.String(); {
	case name == "ctrl+c" || name == "ctrl+d" && m.input.Value() == "":
		return m.leave()
	case name == "ctrl+z":
		return tea.Suspend
	case name == "ctrl+l":
		return tea.ClearScreen
	case name == "enter":
		return m.submit()
	case name == "tab":
		m.panelToggled = !m.panelToggled
	case name == "esc":
		m.history.follow()
		m.outbox.dropFailed()
	case name == "pgup":
		m.history.scroll(max(m.history.height-1, 1))
	case name == "pgdown":
		m.history.scroll(-max(m.history.height-1, 1))
	case name == "up" && arrowsScroll:
		m.history.scroll(1)
	case name == "down" && arrowsScroll:
		m.history.scroll(-1)
	case key.Matches(k, m.input.KeyMap.InsertNewline) && !m.fits("\n"):
	case k.Text != "" && !m.fits(k.Text):
	default:
		m.input, cmd = m.input.Update(k)
	}
	return cmd
}

func (m *model) leave() tea.Cmd {
	m.leaving = true
	return tea.Tick(leaveGrace, func(time.Time) tea.Msg { return tea.Quit() })
}

func (m *model) typed() string { return strings.ReplaceAll(m.input.Value(), tabStandIn, "\t") }

// fits reports whether more can be added to the input. If not, it shows the user why.
func (m *model) fits(more string) bool {
	text := m.typed() + more
	if len(text) <= maxTextBytes && strings.Count(text, "\n") < maxTextLines {
		return true
	}
	m.refusal = fmt.Sprintf("Too long: chat takes %s and %d lines. Use publish --file for more.",
		display.Size(maxTextBytes), maxTextLines)
	return false
}

func (m *model) submit() (cmd tea.Cmd) {
	action, text := Interpret(m.typed())
	switch {
	case action == Quit:
		cmd = m.leave()
	case action == Help:
		m.helping = true
	case action == Unknown:
		m.refusal = UnknownCommand
		return nil
	case strings.TrimSpace(text) == "":
	case len(m.outbox) >= maxOutbox:
		m.refusal = fmt.Sprintf("%d messages are waiting already; send this once they have gone.", maxOutbox)
		return nil
	default:
		m.outbox = append(m.outbox, outgoing{text: text})
	}
	m.input.Reset()
	m.history.follow()
	return cmd
}

func (m *model) takeStatus(msg statusMsg) {
	if m.retry {
		m.fetching, m.retry = false, false
	}
	m.unreachable = msg.err
	if errors.Is(msg.err, client.ErrUnauthorized) || errors.Is(msg.err, client.ErrForbidden) {
		m.authErr = msg.err
	}
	if msg.err != nil {
		return
	}
	if msg.status.origin() != m.status.origin() {
		// Another node now runs in the home, or this one has rejoined. Either way, the indexes of the messages
		// that the chat has fetched are no longer valid.
		m.history.clear()
		m.outbox.abandon()
	}
	m.setStatus(msg.status)
}

func (m *model) setStatus(status snapshot) {
	slices.SortFunc(status.Members, func(a, b node.MemberStatus) int { return compareNames(a.Name, b.Name) })
	m.status = status
	m.history.stored = span{max(status.Oldest, 1), status.Delivered}
}

func (m *model) takePage(msg pageMsg) {
	m.fetchErr = msg.err
	if msg.err != nil {
		m.retry = true
		return
	}
	m.fetching = false
	if msg.origin == m.status.origin() {
		m.history.add(msg.page)
		m.outbox.dropDelivered(m.self().Delivered)
	}
}

func (m *model) self() node.MemberStatus {
	for _, member := range m.status.Members {
		if member.Self {
			return member
		}
	}
	return node.MemberStatus{}
}

// compareNames puts node2 before node10.
func compareNames(a, b string) int {
	stem := func(name string) string { return strings.ToLower(strings.TrimRight(name, "0123456789")) }
	return cmp.Or(cmp.Compare(stem(a), stem(b)), cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
}
