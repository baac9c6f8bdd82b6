package chat

import (
	"strings"
	"testing"

	tea "charm.land/bubbletea/v2"
)

func (m *model) enter(text string) {
	m.Update(tea.PasteMsg{Content: text})
	m.Update(tea.KeyPressMsg{Code: tea.KeyEnter})
}

func TestWhatIsEnteredIsWhatIsSent(t *testing.T) {
	for entered, want := range map[string]string{
		"\ta\tb    c\r\n\t\td\t": "\ta\tb    c\n\t\td\t",
		"/ip4/192.0.2.1/tcp/1":   "/ip4/192.0.2.1/tcp/1",
		"/usr/bin is full":       "/usr/bin is full",
		"// a comment":           "// a comment",
		"try /quit":              "try /quit",
		"/quit\nand more":        "/quit\nand more",
		"//quit":                 "/quit",
		"///me too":              "//me too",
	} {
		m := offlineModel(80, 24, "ann")
		m.enter(entered)
		if len(m.outbox) != 1 || m.outbox[0].text != want {
			t.Errorf("%q went out as %v, want %q", entered, m.outbox, want)
		}
	}
}

func TestCommandsAreNotSent(t *testing.T) {
	quits := func(m *model) bool { return m.leaving }
	helps := func(m *model) bool { return strings.Contains(m.screen(), "//word") }
	refuses := func(m *model) bool { return strings.Contains(m.screen(), "Not sent") && m.typed() != "" && !m.leaving }
	for entered, obeyed := range map[string]func(*model) bool{
		"/quit": quits, " /EXIT ": quits,
		"/help": helps, "/?": helps, "/help quit": helps,
		"/qiut": refuses, "/msg bob a secret": refuses, "/quit is how you leave": refuses,
	} {
		m := offlineModel(80, 24, "ann")
		m.enter(entered)
		if len(m.outbox) > 0 || !obeyed(m) {
			t.Errorf("%q left %v to send, and:\n%s", entered, m.outbox, m.screen())
		}
		m.Update(tea.KeyPressMsg{Code: tea.KeyEscape})
		if helps(m) {
			t.Errorf("the help stays after %q", entered)
		}
	}
}
