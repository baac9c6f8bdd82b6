package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/bcrb-net/bcrb/node"
)

// tallyLines runs sendLines, and counts the messages and their bytes.
func tallyLines(in io.Reader, exact bool) (count, size int, err error) {
	err = sendLines(context.Background(), in, exact, func(_ context.Context, lines [][]byte) error {
		count, size = count+len(lines), size+len(bytes.Join(lines, nil))
		return nil
	})
	return count, size, err
}

func TestLinesAtTheLimits(t *testing.T) {
	longest := strings.Repeat("x", node.MaxMessageSize)
	for name, c := range map[string]struct {
		in          io.Reader
		count, size int
		err         string
	}{
		"longest lines":       {strings.NewReader(utf8BOM + longest + "\r\n" + longest), 2, 2 * len(longest), ""},
		"one byte more":       {strings.NewReader("a\n" + longest + "x\nb\n"), 1, 1, "line 2 is over the limit of 4 MiB"},
		"no newline, ever":    {io.MultiReader(strings.NewReader("a\nb\n"), endless{}), 2, 2, "line 3 is over the limit"},
		"more than one batch": {strings.NewReader(strings.Repeat("\n", 3*node.MaxBatchMessages+1)), 3*node.MaxBatchMessages + 1, 0, ""},
		"input fails in a line": {
			io.MultiReader(strings.NewReader("whole\nhal"), iotest.ErrReader(errors.New("bad sector"))), 1, 5, "bad sector",
		},
	} {
		count, size, err := tallyLines(c.in, false)
		if count != c.count || size != c.size || (err == nil) != (c.err == "") || err != nil && !strings.Contains(err.Error(), c.err) {
			t.Errorf("%s: %d messages of %d bytes, %v; want %d of %d, %q", name, count, size, err, c.count, c.size, c.err)
		}
	}
}

func TestAdviceAfterAnUnknownOutcome(t *testing.T) {
	for key, want := range map[string]string{"": "check with tail; publish --id makes", "k": "safe to send again"} {
		p := publisher{envelope: node.Envelope{Key: key}, unknown: 1}
		if exit, ok := errors.AsType[*exitError](p.withTally(node.ErrUnknownOutcome)); !ok || exit.status != exitPartial || !strings.Contains(exit.Error(), want) {
			t.Errorf("with the key %q: %v", key, exit)
		}
	}
}

type endless struct{}

func (endless) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// However the input is cut into reads, the lines are those of the whole.
func FuzzLines(f *testing.F) {
	for _, seed := range []string{"", "\n", "a\r\n\r\nb\r", utf8BOM, utf8BOM + "a\n" + utf8BOM + "b", "\xff\xfea\x00\n\x00"} {
		f.Add(seed, false)
		f.Add(seed, true)
	}
	f.Fuzz(func(t *testing.T, in string, exact bool) {
		count, size, err := tallyLines(iotest.OneByteReader(strings.NewReader(in)), exact)
		text := in
		if !exact {
			text = strings.ReplaceAll(strings.TrimPrefix(in, utf8BOM), "\r\n", "\n")
		}
		wantCount, wantSize := 0, 0
		refused := !exact && isWideText([]byte(in))
		for line := range strings.Lines(text) {
			if !refused {
				wantCount, wantSize = wantCount+1, wantSize+len(strings.TrimSuffix(line, "\n"))
			}
		}
		if count != wantCount || size != wantSize || (err != nil) != refused {
			t.Fatalf("%q gave %d messages of %d bytes, %v; want %d of %d", in, count, size, err, wantCount, wantSize)
		}
	})
}
