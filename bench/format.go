package main

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

const noFigure = "–"

// figure gives x to three significant digits, with thousands set apart.
func figure(x float64, unit string) string {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return noFigure
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', 2, 64), 64)
	text := strconv.FormatFloat(rounded, 'f', -1, 64)
	if rounded >= 1000 {
		for i := len(text) - 3; i > 0; i -= 3 {
			text = text[:i] + "," + text[i:]
		}
	}
	return text + unit
}

func millis(d time.Duration) string {
	if d == 0 {
		return noFigure
	}
	return figure(d.Seconds()*1e3, "")
}

func latencies(s sample) string {
	if s.Median == 0 {
		return noFigure
	}
	return millis(s.Median) + " / " + millis(s.P99)
}

func mebibytes(bytes int64) string { return figure(float64(bytes)/(1<<20), "") }

func byteSize(bytes int) string {
	switch {
	case bytes%(1<<20) == 0:
		return fmt.Sprintf("%d MiB", bytes>>20)
	case bytes%(1<<10) == 0:
		return fmt.Sprintf("%d KiB", bytes>>10)
	}
	return fmt.Sprintf("%d B", bytes)
}

// A table is rows of cells, the headings first.
type table [][]string

// String gives Markdown that is also readable in a terminal: the first column
// to the left and the others to the right.
func (t table) String() string {
	widths := make([]int, len(t[0]))
	for _, row := range t {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell), 2)
		}
	}
	var b strings.Builder
	for number, row := range t {
		fmt.Fprintf(&b, "| %-*s |", widths[0], row[0])
		for i, width := range widths[1:] {
			cell := ""
			if i+1 < len(row) {
				cell = row[i+1]
			}
			fmt.Fprintf(&b, " %*s |", width, cell)
		}
		if number == 0 {
			fmt.Fprintf(&b, "\n| %s |", strings.Repeat("-", widths[0]))
			for _, width := range widths[1:] {
				fmt.Fprintf(&b, " %s: |", strings.Repeat("-", width-1))
			}
		}
		b.WriteByte('\n')
	}
	return b.String()
}
