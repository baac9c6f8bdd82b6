package chat

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	tea "charm.land/bubbletea/v2"
	"charm.land/lipgloss/v2"
	"github.com/charmbracelet/x/ansi"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

const (
	minWidth, minHeight = 12, 4

	panelFromWidth = 60 // on a narrower screen, the members appear only on Tab, in place of the messages
	timeFromWidth  = 40
	maxNameColumn  = 16
	maxNoticeRows  = 4
	maxNamedAbsent = 4
)

var (
	bold    = lipgloss.NewStyle().Bold(true)
	faint   = lipgloss.NewStyle().Faint(true)
	inverse = lipgloss.NewStyle().Reverse(true)
	aside   = faint.Italic(true)
	warning = bold.Foreground(lipgloss.Yellow)

	// The terminal's own colours, which the terminal's theme keeps readable on its background.
	palette = []ansi.BasicColor{
		lipgloss.Cyan, lipgloss.Magenta, lipgloss.Green, lipgloss.Yellow, lipgloss.Blue, lipgloss.Red,
		lipgloss.BrightCyan, lipgloss.BrightMagenta, lipgloss.BrightGreen,
		lipgloss.BrightYellow, lipgloss.BrightBlue, lipgloss.BrightRed,
	}
)

func (m *model) View() tea.View {
	v := tea.View{AltScreen: true}
	if m.width < minWidth || m.height < minHeight {
		v.Content = ansi.Truncate("Too small", m.width, "")
		return v
	}
	above := slices.Concat([]string{m.header()}, m.body(), m.notice(), []string{m.rule()})
	rows := append(above, strings.Split(strings.ReplaceAll(m.input.View(), tabStandIn, tabSign), "\n")...)
	over := max(len(rows)-m.height, 0)
	v.Content = strings.Join(rows[over:], "\n")
	v.Cursor = m.input.Cursor()
	if v.Cursor != nil {
		v.Cursor.Y += len(above) - over
	}
	return v
}

func (m *model) bodyHeight() int {
	const headerAndRule = 2
	return max(m.height-headerAndRule-len(m.notice())-m.input.Height(), 0)
}

func (m *model) header() string {
	left := " " + m.status.Name + " in " + clean(m.status.Group)
	if topic := m.link.room.Topic; topic != "" {
		left += " [" + topic + "]"
	}
	right := fmt.Sprintf(" %d/%d online ", len(m.status.Members)-len(m.absent()), len(m.status.Members))
	if m.unreachable != nil {
		right = " offline "
	}
	right = ansi.Truncate(right, m.width/2, "")
	return inverse.Render(m.pad(left, m.width-len(right)) + right)
}

func (m *model) rule() string {
	var label string
	if unread := m.history.unread(); unread > 0 {
		label = fmt.Sprintf("─ %d more below · Esc returns ", unread)
	} else if !m.history.following() {
		label = "─ more below · Esc returns "
	}
	return faint.Render(ansi.Truncate(label+strings.Repeat("─", m.width), m.width, ""))
}

// pad fits s to exactly width cells.
func (m *model) pad(s string, width int) string {
	s = m.cells.Truncate(s, width, "…")
	return s + strings.Repeat(" ", max(width-m.cells.StringWidth(s), 0))
}

func (m *model) notice() []string {
	text := m.noticeText()
	if text == "" {
		return nil
	}
	rows := wrap(clean(text), max(m.width, 1))
	return styled(warning, rows[:min(len(rows), maxNoticeRows)])
}

func (m *model) noticeText() string {
	absent := m.absent()
	online := len(m.status.Members) - len(absent)
	switch {
	case m.refusal != "":
		return m.refusal
	case client.StopCause(m.unreachable) != "":
		return "The node stopped: " + display.Escape(client.StopCause(m.unreachable)) + ". What you send waits here."
	case IsNodeDown(m.unreachable):
		return "The node is not running. What you send waits here until it is back."
	case errors.Is(m.unreachable, context.DeadlineExceeded):
		return "The node is not answering. Still trying."
	case m.unreachable != nil:
		return fmt.Sprintf("Cannot reach the node: %v. Still trying.", m.unreachable)
	case m.status.Left:
		return "This member has left the group. It keeps its history, but sends and gets no more."
	case online < m.status.Quorum:
		if len(absent) > maxNamedAbsent {
			absent = append(absent[:maxNamedAbsent-1], fmt.Sprintf("%d others", len(absent)-maxNamedAbsent+1))
		}
		return fmt.Sprintf("No quorum: %d of the %d members needed are online, so messages wait. Missing: %s.",
			online, m.status.Quorum, display.List(absent))
	case !m.status.Ready:
		return "The node cannot deliver yet, so messages wait. The status command says more."
	case m.fetchErr != nil && !errors.Is(m.fetchErr, node.ErrPruned) && !IsNodeDown(m.fetchErr):
		return fmt.Sprintf("Cannot read messages: %v. Still trying.", m.fetchErr)
	case m.status.Copying():
		return fmt.Sprintf("Copying history from the other members: %s to go.", display.Count(max(m.status.Oldest, 1)-1, "older message"))
	}
	return ""
}

func (m *model) isOnline(member node.MemberStatus) bool {
	return m.unreachable == nil && (member.Online || member.Self)
}

func (m *model) absent() []string {
	var names []string
	for _, member := range m.status.Members {
		if !m.isOnline(member) {
			names = append(names, member.Name)
		}
	}
	return names
}

// body returns the rows between the header and the notice.
func (m *model) body() []string {
	height := m.bodyHeight()
	if m.helping {
		return m.help(height)
	}
	if m.width < panelFromWidth && m.panelToggled {
		return m.panel(m.width, height)
	}
	rows := m.conversation(height)
	if width := m.panelWidth(); width > 0 {
		for i, row := range m.panel(width-2, height) {
			rows[i] = m.pad(rows[i], m.width-width) + "  " + row
		}
	}
	return rows
}

// help returns height rows that list the commands and keys.
func (m *model) help(height int) []string {
	lines := strings.Split(CommandHelp+"\n"+KeyHelp, "\n")
	rows := make([]string, max(height-len(lines), 0), height)
	for _, line := range lines[:min(len(lines), height)] {
		rows = append(rows, ansi.Truncate(line, m.width, "…"))
	}
	return rows
}

// conversation returns height rows: the history, and under it the outbox.
func (m *model) conversation(height int) []string {
	var pending []string
	for i := len(m.outbox) - 1; i >= 0 && len(pending) < height/2 && m.history.following(); i-- {
		pending = append(m.drawOutgoing(m.outbox[i]), pending...)
	}
	pending = append(m.drawLastChanges(), pending...)
	pending = pending[max(len(pending)-height/2, 0):]
	rows := append(m.history.rows(height-len(pending)), pending...)
	if len(rows) == 0 && height > 0 && (m.status.Delivered == 0 || m.history.held.first == 1) {
		rows = []string{aside.Render(ansi.Truncate("No messages yet.", m.width, ""))}
	}
	if len(rows) < height && m.status.Oldest > 1 && m.history.held.first <= m.status.Oldest && !m.status.Copying() {
		rows = slices.Insert(rows, 0, aside.Render(ansi.Truncate("Older messages are no longer kept here.", m.width, "")))
	}
	return append(make([]string, height-len(rows)), rows...)
}

// panelWidth returns the width of the list of members beside the messages, or 0 if that list is hidden.
func (m *model) panelWidth() int {
	if m.width < panelFromWidth || m.panelToggled {
		return 0
	}
	return len("  * ") + max(m.nameColumn(), len("+100 more"))
}

// panel returns height rows that list the members.
func (m *model) panel(width, height int) []string {
	members := m.status.Members
	rows := make([]string, height)
	if len(members) > height && height > 0 {
		// Not all members fit, so list the offline ones first.
		members = slices.Concat(
			slices.DeleteFunc(slices.Clone(members), m.isOnline),
			slices.DeleteFunc(slices.Clone(members), func(s node.MemberStatus) bool { return !m.isOnline(s) }),
		)[:height-1]
		rows[height-1] = faint.Render(fmt.Sprintf("+%d more", len(m.status.Members)-len(members)))
	}
	for i, member := range members[:min(len(members), height)] {
		style, mark := faint, "○ "
		if m.isOnline(member) {
			style, mark = m.styleOf(member.Name), "● "
		}
		rows[i] = style.Render(ansi.Truncate(mark+member.Name, width, "…"))
	}
	return rows
}

// styleOf returns the style of a member's name. The colour depends only on the member's position in the sorted
// list of members, so it is the same in every member's chat.
func (m *model) styleOf(name string) lipgloss.Style {
	i := slices.IndexFunc(m.status.Members, func(s node.MemberStatus) bool { return s.Name == name })
	return bold.Foreground(palette[max(i, 0)%len(palette)])
}

func (m *model) nameColumn() int {
	longest := 0
	for _, member := range m.status.Members {
		longest = max(longest, len(member.Name))
	}
	return min(longest, maxNameColumn, m.width/4)
}

const clockLayout = "15:04 "

func (m *model) timeColumn() int {
	if m.status.Protocol < 2 || m.width < timeFromWidth {
		return 0
	}
	return len(clockLayout)
}

// textWidth is what is left of a row after the time, the name, the bar and the panel.
func (m *model) textWidth() int {
	return max(m.width-m.panelWidth()-m.timeColumn()-m.nameColumn()-len(" | "), 1)
}

// drawDivider draws a remark of the chat itself. The remark starts at the left edge, where no sender's text
// can appear, so no sender can fake one.
func (m *model) drawDivider(text string) []string {
	return styled(aside, wrap("── "+text+" ──", max(m.width-m.panelWidth(), 1)))
}

// drawDay draws a divider with the date of a message, if that date differs from the date of the message
// before. If before is zero, it compares the message's date with today's.
func (m *model) drawDay(before, at time.Time) []string {
	const layout = "Mon 2 Jan 2006"
	if before.IsZero() {
		before = time.Now()
	}
	if at.IsZero() || m.timeColumn() == 0 || at.Format(layout) == before.Format(layout) {
		return nil
	}
	return m.drawDivider(at.Format(layout))
}

func (m *model) drawEntry(e entry) []string {
	rows := m.wrapAll(e.lines)
	if e.note != "" {
		rows = append(rows, styled(aside, wrap("("+e.note+")", m.textWidth()))...)
	}
	before := m.history.before(e.index)
	return slices.Concat(m.drawChanges(span{before.index + 1, e.index}), m.drawDay(before.time, e.time), m.attribute(e.time, e.name, "│", rows))
}

func (m *model) drawOutgoing(o outgoing) []string {
	lines := newEntry(node.Message{Data: []byte(o.text)}).lines
	if o.failed() {
		note := styled(warning, wrap("("+o.note()+")", m.textWidth()))
		return m.attribute(time.Time{}, m.status.Name, "┊", append(styled(faint, m.wrapAll(lines)), note...))
	}
	lines[len(lines)-1] += " (" + o.note() + ")"
	return m.attribute(time.Time{}, m.status.Name, "┊", styled(faint, m.wrapAll(lines)))
}

func (m *model) wrapAll(lines []string) []string {
	var rows []string
	for _, line := range lines {
		rows = append(rows, wrap(line, m.textWidth())...)
	}
	return rows
}

// attribute puts a bar before every row of a message, and puts the time and the sender's name to the left of
// the first row. Nothing that a sender writes appears left of the bar, so no sender can pose as another. For
// the same reason a name is never shortened: a name that does not fit its column gets rows of its own.
func (m *model) attribute(at time.Time, name, bar string, text []string) []string {
	style, column := m.styleOf(name), m.nameColumn()
	var rows []string
	if len(name) > column {
		rows, name = styled(style, wrap(name, max(m.width-m.panelWidth(), 1))), ""
	}
	blank := " " + style.UnsetBold().Render(bar) + " "
	margin := strings.Repeat(" ", m.timeColumn())
	clock := margin
	if margin != "" && !at.IsZero() {
		clock = faint.Render(at.Format(clockLayout))
	}
	for _, row := range text {
		rows = append(rows, clock+style.Render(fmt.Sprintf("%*s", column, name))+blank+row)
		clock, name = margin, ""
	}
	return rows
}

func styled(style lipgloss.Style, rows []string) []string {
	for i, row := range rows {
		rows[i] = style.Render(row)
	}
	return rows
}
