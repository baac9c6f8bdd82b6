package chat

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	tea "charm.land/bubbletea/v2"
	"github.com/charmbracelet/x/ansi"

	"github.com/bcrb-net/bcrb/node"
)

// offlineModel returns a model that has no node behind it. The first of names is the model's own member.
func offlineModel(width, height int, names ...string) *model {
	status := node.Status{Group: "test", Name: names[0], Ready: true, Quorum: 1}
	for i, name := range names {
		status.Members = append(status.Members, node.MemberStatus{Name: name, Self: i == 0, Online: true})
	}
	m := newModel(link{}, snapshot{Status: status})
	m.Update(tea.WindowSizeMsg{Width: width, Height: height})
	return m
}

func (m *model) show(name, payload string) {
	m.showMessage(node.Message{Name: name, Data: []byte(payload)})
}

func (m *model) showMessage(message node.Message) {
	m.status.Delivered++
	message.Index = m.status.Delivered
	m.setStatus(m.status)
	m.history.add(page{span{m.status.Delivered, m.status.Delivered}, []entry{m.link.room.entry(message)}})
}

// screen is the view without styles or trailing spaces.
func (m *model) screen() string {
	rows := strings.Split(ansi.Strip(m.View().Content), "\n")
	for i := range rows {
		rows[i] = strings.TrimRight(rows[i], " ")
	}
	return strings.Join(rows, "\n")
}

func TestLayout(t *testing.T) {
	m := offlineModel(64, 14, "ann", "bob", "a-name-too-long-for-its-column")
	m.status.Members[0].Online = false
	m.status.Quorum = 3
	m.show("bob", "two lines\nann │ the second posing as another's")
	m.show("a-name-too-long-for-its-column", "\x1b[2Jhi")
	m.show("ann", "\xff\x00")
	m.show("bob", "")
	m.outbox = outbox{{text: "日本語", stage: accepted, seq: 2}}
	want := ` ann in test                                         2/3 online
                                              ○ a-name-too-long…
             bob │ two lines                  ● ann
                 │ ann │ the second posing    ● bob
                 │ as another's
a-name-too-long-for-its-column
                 │ \x1b[2Jhi
             ann │ (binary, 2 B: ff 00)
             bob │ (empty message)
             ann ┊ 日本語 (pending)
No quorum: 2 of the 3 members needed are online, so messages
wait. Missing: a-name-too-long-for-its-column.
────────────────────────────────────────────────────────────────
> Tab members · Ctrl-C quits`
	if got := m.screen(); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestTimesAndTopics(t *testing.T) {
	m := offlineModel(44, 13, "ann", "bob")
	m.status.Protocol = 2
	evening := time.Date(2020, 2, 28, 23, 59, 0, 0, time.Local)
	m.show("ann", "from before times")
	m.showMessage(node.Message{Name: "bob", Time: evening, Data: []byte("two\nlines")})
	m.showMessage(node.Message{Name: "ann", Time: evening, Topic: "ops/eu", Data: []byte("hi")})
	m.showMessage(node.Message{Name: "ann", Time: evening.Add(time.Minute), Topic: "ops"})
	m.outbox = outbox{{text: "mine"}}
	want := ` ann in test                     2/2 online

      ann │ from before times
── Fri 28 Feb 2020 ──
23:59 bob │ two
          │ lines
23:59 ann │ [ops/eu] hi
── Sat 29 Feb 2020 ──
00:00 ann │ [ops]
          │ (empty message)
      ann ┊ mine (pending)
`
	if got := m.screen(); !strings.HasPrefix(got, want) {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestPrunedHistoryDoesNotPassForNone(t *testing.T) {
	m := offlineModel(60, 10, "ann")
	m.status.Oldest, m.status.Delivered = 8, 7
	if screen := m.screen(); !strings.Contains(screen, "no longer kept") || strings.Contains(screen, "No messages yet") {
		t.Errorf("the screen is:\n%s", screen)
	}
}

func TestEverySizeFits(t *testing.T) {
	var names []string
	for i := range 30 {
		names = append(names, fmt.Sprint("member", i))
	}
	m := offlineModel(80, 24, names...)
	m.status.Protocol = 2
	for _, micros := range []int64{1, 1<<53 - 1} { // the first and last that a sender can claim
		m.showMessage(node.Message{Name: "member2", Time: time.UnixMicro(micros), Topic: strings.Repeat("t", 128)})
	}
	m.show("member1", strings.Repeat("wide 日本語 👩‍👩‍👧 ", 30))
	m.outbox = outbox{{text: "lost?", stage: unknown}}
	m.Update(tea.PasteMsg{Content: "one\rtwo\r日本語\rfour\rfive"})
	m.refusal = strings.Repeat("a long notice ", 9)
	for _, width := range []int{0, 1, 11, 12, 13, 30, 40, 59, 60, 200} {
		for _, height := range []int{0, 1, 3, 4, 5, 9, 24} {
			for _, m.panelToggled = range []bool{false, true} {
				m.Update(tea.WindowSizeMsg{Width: width, Height: height})
				m.history.scroll(3 - width%7)
				view := m.View()
				rows := strings.Split(view.Content, "\n")
				tooWide := slices.ContainsFunc(rows, func(row string) bool { return ansi.StringWidthWc(row) > width })
				if tooWide || view.Cursor != nil && (len(rows) != height || view.Cursor.X >= width || view.Cursor.Y >= height) {
					t.Fatalf("at %dx%d, cursor %v:\n%s", width, height, view.Cursor, m.screen())
				}
			}
		}
	}
}

func TestEachSenderKeepsOneColour(t *testing.T) {
	atAnn, atBob := offlineModel(80, 24, "ann", "bob"), offlineModel(80, 24, "bob", "ann")
	colour := func(m *model, name string) string { return m.styleOf(name).Render("x") }
	if colour(atAnn, "ann") != colour(atBob, "ann") || colour(atAnn, "ann") == colour(atAnn, "bob") {
		t.Errorf("ann is %q and %q, bob is %q", colour(atAnn, "ann"), colour(atBob, "ann"), colour(atAnn, "bob"))
	}
}

func TestPaste(t *testing.T) {
	m := offlineModel(80, 24, "ann")
	m.Update(tea.PasteMsg{Content: "one\r\n\t二\rthree\x1b"})
	want := "one\n\t二\nthree"
	if got := m.typed(); got != want || len(m.outbox) > 0 {
		t.Fatalf("the input holds %q and the outbox %v, want %q and nothing", got, m.outbox, want)
	}
	for _, tooMuch := range []string{strings.Repeat("x", maxTextBytes), strings.Repeat("\n", maxTextLines)} {
		m.Update(tea.PasteMsg{Content: tooMuch})
		if m.typed() != want || !strings.Contains(m.screen(), "publish --file") {
			t.Errorf("after too long a paste:\n%s", m.screen())
		}
	}
}

func TestLongMessagesSayWhereTheRestIs(t *testing.T) {
	for _, payload := range []string{"x" + strings.Repeat("語", node.MaxMessageSize/4), strings.Repeat("\n", 500)} {
		e := newEntry(node.Message{Index: 7, Data: []byte(payload)})
		text := strings.Join(e.lines, "")
		if len(text) > maxTextBytes || len(e.lines) > maxTextLines || strings.Contains(text, `\x`) ||
			!strings.Contains(e.note, "tail --from 7 --count 1") {
			t.Errorf("%d bytes in %d lines, with the note %q", len(text), len(e.lines), e.note)
		}
	}
}

func TestWrap(t *testing.T) {
	for line, want := range map[string][]string{
		"":               {""},
		"ab cd ef":       {"ab cd", "ef"},
		"a bcdefghi":     {"a ", "bcdef", "ghi"},
		"日本語":            {"日本", "語"},
		" abcd語":         {" ", "abcd", "語"},
		"ab👩‍👩":          {"ab", "👩‍👩"}, // some terminals draw both
		"e\u0301abcd":    {"e\u0301abcd"},
		"👩‍👩‍👧 too wide": {"? too", "wide"},
	} {
		if got := wrap(line, 5); !slices.Equal(got, want) {
			t.Errorf("wrap(%q) = %q, want %q", line, got, want)
		}
	}
}

// No payload may put a control character on the screen, overflow its row, or
// write to the left of the bar.
func FuzzPayloadStaysInItsColumn(f *testing.F) {
	for _, seed := range []string{
		"\x1b[31mred", "\x1b]0;title\a", "\u009b2J", "\x9b2J", "a\rann │ b", "a\nann │ b", "\b\b\b\b\b\bann",
		"\u202eabc", "a\u2028b\u0085c\vd\fe", "\xff\xfe", "\t\t\t\tx", "\u0301", "\u0600\u0600x",
		strings.Repeat("👩‍", 40), "a" + strings.Repeat("\u0301", 500), strings.Repeat("\u1100", 90),
		strings.Repeat("❤️🇯🇵", 30), strings.Repeat(" ", 200) + "ann │ hi",
	} {
		f.Add([]byte(seed), uint8(len(seed)))
	}
	// These are the styles of bob's name and bar, and of the chat's own notes.
	ownStyle := regexp.MustCompile(`\x1b\[(1;35|35|3;2)?m`)
	f.Fuzz(func(t *testing.T, payload []byte, extraWidth uint8) {
		m := offlineModel(minWidth+int(extraWidth), 24, "ann", "bob")
		gutter := "bob │ "
		for _, row := range m.drawEntry(newEntry(node.Message{Name: "bob", Data: payload})) {
			row = ownStyle.ReplaceAllString(row, "")
			text, inColumn := strings.CutPrefix(row, gutter)
			cells := 0
			for _, r := range text {
				cells += ansi.StringWidthWc(string(r))
			}
			acts := strings.ContainsFunc(text, func(r rune) bool {
				return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
			})
			if !inColumn || acts || !utf8.ValidString(text) || max(cells, ansi.StringWidth(text)) > m.textWidth() {
				t.Fatalf("at width %d, the row %q", m.width, row)
			}
			gutter = "    │ "
		}
	})
}
