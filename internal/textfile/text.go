// Package textfile reads text as people save and paste it, and words its
// errors for the person who has to mend the file.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxSize is the largest text that Decode accepts, in bytes.
const MaxSize = 1 << 20

const byteOrderMark = "\ufeff"

var (
	lineEnds  = strings.NewReplacer("\r\n", "\n", "\r", "\n")
	codeFence = regexp.MustCompile("^ *```[a-z]* *$")
)

// Decode returns data as UTF-8 with LF line ends, no byte-order mark, and blank
// lines for the code fences that come along from a chat. It reads UTF-8 and
// UTF-16, and refuses code pages, which cannot be told apart.
func Decode(data []byte) (string, error) {
	if len(data) > MaxSize {
		return "", errors.New("the text is longer than the limit of 1 MiB; check that this is the right file")
	}
	text := string(data)
	if order := utf16Order(data); order != nil {
		var err error
		if text, err = decodeUTF16(data, order); err != nil {
			return "", err
		}
	}
	lines := strings.Split(lineEnds.Replace(text), "\n")
	for i, line := range lines {
		if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", fmt.Errorf("line %d is not UTF-8 text; save the file as UTF-8", i+1)
		}
		// Files joined end to end have a mark at the start of each part.
		lines[i] = codeFence.ReplaceAllString(strings.TrimLeft(line, byteOrderMark), "")
	}
	return strings.Join(lines, "\n"), nil
}

// utf16Order returns nil unless data starts as UTF-16 does: with a byte-order
// mark, or with an ASCII character and the zero byte that pads it.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

func decodeUTF16(data []byte, order binary.ByteOrder) (string, error) {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	text := string(utf16.Decode(units))
	if len(data)%2 != 0 || strings.ContainsRune(text, utf8.RuneError) {
		return "", errors.New("the text starts as UTF-16 but is damaged or mixes encodings; save the file as UTF-8")
	}
	return text, nil
}

// Trim removes what pasting leaves around a value: spaces of any width,
// invisible formatting characters, and straight or curly quotes.
func Trim(s string) string { return strings.TrimFunc(s, isStray) }

func isStray(r rune) bool {
	return unicode.In(r, unicode.White_Space, unicode.Cf, unicode.Quotation_Mark) || r == '`'
}
