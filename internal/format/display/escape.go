// Package display turns payloads and numbers into text that is safe and pleasant to print.
package display

import (
	"encoding/binary"
	"unicode"
	"unicode/utf8"
)

const hexDigits = "0123456789abcdef"

// Escape returns s as [AppendEscaped] writes it.
func Escape(s string) string {
	return string(AppendEscaped(nil, []byte(s)))
}

// AppendEscaped appends data as one line of valid UTF-8 that cannot move the
// cursor, change colours or reorder the text around it. Such characters, and
// bytes that are not UTF-8, become Go escapes: \n, \x1b, \u202e, \xff.
//
// Backslashes stay as they are, so the result is for reading, not for parsing.
func AppendEscaped(dst, data []byte) []byte {
	for {
		n := plainPrefix(data)
		dst, data = append(dst, data[:n]...), data[n:]
		if len(data) == 0 {
			return dst
		}
		r, size := utf8.DecodeRune(data)
		switch {
		case r == utf8.RuneError && size == 1:
			dst = appendByteEscape(dst, data[0])
		case !isUnsafe(r):
			dst = append(dst, data[:size]...)
		case size == 1 && shortEscape(r) == 0:
			dst = appendByteEscape(dst, data[0])
		default:
			dst = appendRuneEscape(dst, r)
		}
		data = data[size:]
	}
}

// AppendJSON appends data as a JSON string, and escapes every character that [AppendEscaped] escapes. If data
// is not valid UTF-8, it returns dst unchanged and false.
func AppendJSON(dst, data []byte) ([]byte, bool) {
	start := len(dst)
	dst = append(dst, '"')
	for {
		n := plainPrefix(data)
		dst, data = append(dst, data[:n]...), data[n:]
		if len(data) == 0 {
			return append(dst, '"'), true
		}
		r, size := utf8.DecodeRune(data)
		switch {
		case r == utf8.RuneError && size == 1:
			return dst[:start], false
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case isUnsafe(r):
			dst = appendRuneEscape(dst, r)
		default:
			dst = append(dst, data[:size]...)
		}
		data = data[size:]
	}
}

// isUnsafe reports whether a terminal or a line splitter may act on r instead
// of showing it. Every such rune is below U+10000.
func isUnsafe(r rune) bool {
	return unicode.IsControl(r) || r == '\u2028' || r == '\u2029' ||
		r > unicode.MaxLatin1 && unicode.Is(unicode.Bidi_Control, r)
}

// plainPrefix counts the leading bytes that are printable ASCII, other than the quote and the backslash. The
// command "bcrb-node tail" spends nearly all its time here, so this tests eight bytes at once.
func plainPrefix(data []byte) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	n := 0
	for ; len(data)-n >= 8; n += 8 {
		w := binary.LittleEndian.Uint64(data[n:])
		// Each of the five terms sets the high bit of any byte that is, respectively: not ASCII, below the
		// space, DEL, the quote, or the backslash.
		if (w|(w-ones*' ')|(w+ones)|((w^ones*'"')-ones)|((w^ones*'\\')-ones))&highs != 0 {
			break
		}
	}
	for n < len(data) && data[n] >= ' ' && data[n] <= '~' && data[n] != '"' && data[n] != '\\' {
		n++
	}
	return n
}

func shortEscape(r rune) byte {
	switch r {
	case '\n':
		return 'n'
	case '\r':
		return 'r'
	case '\t':
		return 't'
	}
	return 0
}

func appendByteEscape(dst []byte, b byte) []byte {
	return append(dst, '\\', 'x', hexDigits[b>>4], hexDigits[b&15])
}

// appendRuneEscape appends an escape for r that is valid in both Go and JSON.
func appendRuneEscape(dst []byte, r rune) []byte {
	if c := shortEscape(r); c != 0 {
		return append(dst, '\\', c)
	}
	return append(dst, '\\', 'u', hexDigits[r>>12&15], hexDigits[r>>8&15], hexDigits[r>>4&15], hexDigits[r&15])
}
