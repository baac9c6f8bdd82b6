package batch

import (
	"bytes"
	"encoding/hex"
	"testing"
)

const first, second Version = 1, 2

func messagesOf(v Version, batch []byte) (messages [][]byte) {
	for _, message := range v.Messages(batch) {
		messages = append(messages, message)
	}
	return messages
}

func encode(messages ...[]byte) (b []byte) {
	for _, message := range messages {
		b = Append(b, message)
	}
	return b
}

func TestGolden(t *testing.T) {
	got := hex.EncodeToString(encode([]byte("hi"), nil, make([]byte, 128))[:7])
	if want := "02686900800100"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestCount(t *testing.T) {
	largest := make([]byte, MaxBytes)
	for name, c := range map[string]struct {
		batch []byte
		count int // zero if malformed
	}{
		"one empty message":   {[]byte{0}, 1},
		"the largest message": {encode(largest, nil), 2},
		"the most messages":   {make([]byte, MaxMessages), MaxMessages},
		"no message":          {nil, 0},
		"one message more":    {make([]byte, MaxMessages+1), 0},
		"one byte more":       {encode(largest, []byte{1}), 0},
		"cut short":           {[]byte{1, 'a', 2, 'b'}, 0},
		"a padded length":     {[]byte{0x81, 0, 'a'}, 0},
		"a length of 2^63":    {append(bytes.Repeat([]byte{0x80}, 9), 1), 0},
	} {
		if count, err := first.Count(c.batch); count != c.count || (err != nil) != (c.count == 0) {
			t.Errorf("%s: got %d, %v; want %d", name, count, err, c.count)
		}
	}
}

func TestSize(t *testing.T) {
	for _, length := range []int{0, 1, 127, 128, 16383, 16384, 1<<21 - 1, 1 << 21, MaxBytes} {
		if message := make([]byte, length); Size(message) != len(encode(message)) {
			t.Errorf("Size is %d for %d bytes, which take %d", Size(message), length, len(encode(message)))
		}
	}
}

func TestAppendingToAMessageSparesTheNext(t *testing.T) {
	messages := messagesOf(first, encode([]byte("a"), []byte("b")))
	if grown := append(messages[0], "xx"...); string(grown) != "axx" || string(messages[1]) != "b" {
		t.Errorf("got %q and %q", grown, messages[1])
	}
}

// FuzzBatch checks that any batch which parses is encoded again as the same bytes.
func FuzzBatch(f *testing.F) {
	f.Add(encode([]byte("hi"), nil, make([]byte, 130)))
	f.Fuzz(func(t *testing.T, batch []byte) {
		count, err := first.Count(batch)
		if err != nil {
			return
		}
		if messages := messagesOf(first, batch); len(messages) != count || !bytes.Equal(encode(messages...), batch) {
			t.Errorf("%x counts %d messages and gives %q", batch, count, messages)
		}
	})
}
