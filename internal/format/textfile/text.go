// Package textfile reads text files and pasted values as people really produce them: in several encodings,
// and with the stray characters that mail and chat programs add. Its errors tell the reader how to correct
// the file.
package textfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxSize is the largest text that Decode accepts, in bytes.
const MaxSize = 1 << 20

const byteOrderMark = "\ufeff"

var (
	lineEnds  = strings.NewReplacer("\r\n", "\n", "\r", "\n")
	mailQuote = regexp.MustCompile(`^(?:[\t\pZ]*>)+`)
	codeFence = regexp.MustCompile("^ *```[a-z]* *$")
)

// Decode returns data as UTF-8 with LF line ends. It removes what a mail or a chat adds: the > before a
// quoted line, and code fences. It also removes byte-order marks from the start of a line.
//
// Decode reads UTF-8, UTF-16, and files of both kinds joined end to end. It refuses legacy code pages, which
// cannot be told apart, unless they occur only in comments.
func Decode(data []byte) (string, error) {
	if len(data) > MaxSize {
		return "", errors.New("the text is longer than the limit of 1 MiB; check that this is the right file")
	}
	text, err := toUTF8(data)
	if err != nil {
		return "", err
	}
	lines := strings.Split(lineEnds.Replace(text), "\n")
	for i, line := range lines {
		line = sanitizeComment(line)
		if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", fmt.Errorf("line %d is not UTF-8 text; save the file as UTF-8", i+1)
		}
		// Where files were joined end to end, each part may begin with a byte-order mark.
		line = strings.TrimLeft(line, byteOrderMark)
		lines[i] = codeFence.ReplaceAllString(mailQuote.ReplaceAllString(line, ""), "")
	}
	return strings.Join(lines, "\n"), nil
}

// sanitizeComment replaces invalid UTF-8 in a line's # comment, where it has no effect on the file's meaning.
func sanitizeComment(line string) string {
	before, comment, found := strings.Cut(line, "#")
	mayBeInValue := strings.Count(before, `"`)%2 == 1 || strings.Count(before, "'")%2 == 1 || strings.Contains(before, `\`)
	if !found || mayBeInValue {
		return line
	}
	return before + "#" + strings.ToValidUTF8(comment, "?")
}

// Trim removes what pasting leaves around a value: spaces of any width,
// invisible formatting characters, and straight or curly quotes.
func Trim(s string) string { return strings.TrimFunc(s, isStray) }

func isStray(r rune) bool {
	return unicode.In(r, unicode.White_Space, unicode.Cf, unicode.Quotation_Mark) || r == '`'
}
