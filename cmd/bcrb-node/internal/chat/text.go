package chat

import (
	"fmt"
	"iter"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/charmbracelet/x/ansi"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

const (
	// The chat shows at most this much of one message, and so also refuses to send a longer one.
	maxTextBytes = 8 << 10
	maxTextLines = 100

	// maxClusterBytes limits a grapheme cluster, which is one character as a reader sees it. The limit is
	// enough for the longest emoji. Longer clusters are piles of combining marks, which some terminals draw
	// over the rows around them.
	maxClusterBytes = 40

	binaryPreview = 8
)

// An entry is a message made safe to draw.
type entry struct {
	index uint64
	name  string
	time  time.Time // local; zero if the sender gave none
	lines []string  // without any control characters
	note  string    // the chat's own remark about the message, if any
}

func newEntry(m node.Message) entry {
	e := entry{index: m.Index, name: display.Escape(m.Name), time: m.Time.Local()}
	size := display.Size(int64(len(m.Data)))
	switch {
	case len(m.Data) == 0:
		e.note = "empty message"
	case !utf8.Valid(m.Data):
		e.note = fmt.Sprintf("binary, %s: % x", size, m.Data[:min(len(m.Data), binaryPreview)])
		if len(m.Data) > binaryPreview {
			e.note += " …"
		}
	default:
		// Cutting the text at maxTextBytes may split its last character, which ToValidUTF8 then drops.
		text := strings.ToValidUTF8(string(m.Data[:min(len(m.Data), maxTextBytes)]), "")
		for line := range strings.Lines(text) {
			e.lines = append(e.lines, clean(strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r")))
			if len(e.lines) > maxTextLines {
				break
			}
		}
		if len(m.Data) > maxTextBytes || len(e.lines) > maxTextLines {
			e.lines = e.lines[:min(len(e.lines), maxTextLines):min(len(e.lines), maxTextLines)]
			e.note = fmt.Sprintf("%s in all; see it with tail --from %d --count 1", size, m.Index)
		}
	}
	return e
}

// clean returns line without anything that a terminal would act on.
func clean(line string) string {
	var b strings.Builder
	for cluster := range clusters(display.Escape(strings.ReplaceAll(line, "\t", "    "))) {
		if len(cluster) > maxClusterBytes {
			cluster = string(utf8.RuneError)
		}
		b.WriteString(cluster)
	}
	return b.String()
}

// clusters yields the grapheme clusters of s, each with the most cells that any terminal may give it.
// Terminals disagree about the width of joined emoji and the like. If a row were wider than expected, the
// terminal would wrap its end into the column of names, where the sender's text could pass for another
// member's name.
func clusters(s string) iter.Seq2[string, int] {
	return func(yield func(string, int) bool) {
		for s != "" {
			cluster, joined := ansi.FirstGraphemeCluster(s, ansi.GraphemeWidth)
			apart := 0
			if utf8.RuneCountInString(cluster) > 1 {
				for _, r := range cluster {
					apart += ansi.StringWidthWc(string(r))
				}
			}
			if !yield(cluster, max(joined, apart)) {
				return
			}
			s = s[len(cluster):]
		}
	}
}

// wrap breaks a clean line into rows of at most width cells, after a space
// where it can. A character wider than a whole row is drawn as "?".
func wrap(line string, width int) []string {
	var (
		rows           []string
		row            []byte
		cells          int
		cut, cellsLeft int // just after the row's last space, in bytes and in cells
	)
	for cluster, w := range clusters(line) {
		if w > width {
			cluster, w = "?", 1
		}
		if cells > 0 && cells+w > width && cluster == " " {
			rows, row, cells, cut = append(rows, string(row)), row[:0], 0, 0
			continue
		}
		for cells > 0 && cells+w > width {
			if cut == 0 {
				cut, cellsLeft = len(row), cells
			}
			rows = append(rows, string(row[:cut]))
			row, cells, cut = row[cut:], cells-cellsLeft, 0
		}
		row, cells = append(row, cluster...), cells+w
		if cluster == " " {
			cut, cellsLeft = len(row), cells
		}
	}
	if len(row) > 0 || len(rows) == 0 {
		rows = append(rows, string(row))
	}
	return rows
}
