package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

var (
	bomLE = []byte{0xff, 0xfe}
	bomBE = []byte{0xfe, 0xff}

	errDamagedUTF16 = errors.New("the text has damaged UTF-16 in it; save the file as UTF-8")
)

// toUTF8 converts the parts of data that are UTF-16 to UTF-8, and leaves the rest unchanged. One text can
// have parts in different encodings when files were joined with cat, or when a Windows shell appended to a
// file.
func toUTF8(data []byte) (string, error) {
	var text strings.Builder
	for len(data) > 0 {
		order := utf16Order(data)
		if order == nil {
			n := utf8Length(data)
			text.Write(data[:n])
			data = data[n:]
			continue
		}
		units := utf16Units(data, order)
		part := string(utf16.Decode(units))
		if strings.ContainsRune(part, utf8.RuneError) {
			return "", errDamagedUTF16
		}
		text.WriteString(part)
		data = data[2*len(units):]
	}
	return text.String(), nil
}

// utf16Order returns the byte order if data starts like UTF-16, and otherwise nil. UTF-16 starts with a
// byte-order mark, or with an ASCII character and the zero byte that pads it.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, bomLE), data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case bytes.HasPrefix(data, bomBE), data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

func hasUTF16BOM(data []byte) bool {
	return bytes.HasPrefix(data, bomLE) || bytes.HasPrefix(data, bomBE)
}

// utf8Length returns how many bytes come before the next part in UTF-16. It returns at least 1.
func utf8Length(data []byte) int {
	for i := 1; i < len(data); i++ {
		// A line feed always belongs to the UTF-8 part, even if a zero byte follows and makes it look like
		// UTF-16.
		if data[i] != '\n' && utf16Order(data[i:]) != nil {
			return i
		}
	}
	return len(data)
}

// utf16Units returns the code units of the UTF-16 part at the start of data. It returns at least one unit.
func utf16Units(data []byte, order binary.ByteOrder) []uint16 {
	units := []uint16{order.Uint16(data)}
	examined := 0 // no UTF-8 part starts before this offset; keeps the search linear
	for i := 2; i+1 < len(data) && !hasUTF16BOM(data[i:]); i += 2 {
		if i >= examined {
			n := plainLength(data[i:])
			if isUTF8Part(data[i:i+n], data[i+n:], units[len(units)-1] == '\n') {
				break
			}
			examined = i + n - 1
		}
		units = append(units, order.Uint16(data[i:]))
	}
	return units
}

// plainLength counts the bytes at the start of data that read as UTF-8 text.
func plainLength(data []byte) int {
	n := 0
	for n < len(data) {
		r, size := utf8.DecodeRune(data[n:])
		if r == utf8.RuneError || unicode.IsControl(r) && !strings.ContainsRune("\t\r\n", r) {
			break
		}
		n += size
	}
	return n
}

// isUTF8Part reports whether a text switches from UTF-16 to UTF-8 at the bytes plain, which are valid as UTF-8.
// Being valid is not enough, because any two ASCII letters are also a Chinese character in UTF-16. So one of
// three things must hold too: plain starts a line (the lines of our files begin with ASCII), or it holds a
// member's address, or it is only the line ends that finish a file.
func isUTF8Part(plain, rest []byte, startsLine bool) bool {
	const leastAtLineStart = 8 // bytes; a few bullets or quotes in UTF-16 can pass for a shorter UTF-8 text
	isBlank := len(plain) > 0 && len(bytes.Trim(plain, "\r\n"+byteOrderMark)) == 0
	return startsLine && len(plain) >= leastAtLineStart ||
		bytes.Contains(plain, []byte("/p2p/")) ||
		isBlank && (len(rest) == 0 || hasUTF16BOM(rest))
}
