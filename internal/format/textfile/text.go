// Package textfile reads text as people save and paste it, and words its
// errors for the person who has to mend the file.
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

// Decode returns data as UTF-8 with LF line ends, and without what comes along
// from a mail or a chat: the > of a quoted line, and code fences. It reads UTF-8,
// UTF-16 and files of both joined end to end, and refuses code pages, which cannot
// be told apart, outside comments. A byte-order mark stays only within a line.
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
		// Files joined end to end have a mark at the start of each part.
		line = strings.TrimLeft(line, byteOrderMark)
		lines[i] = codeFence.ReplaceAllString(mailQuote.ReplaceAllString(line, ""), "")
	}
	return strings.Join(lines, "\n"), nil
}

// sanitizeComment replaces what is not UTF-8 in a line's comment, where it means nothing.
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
