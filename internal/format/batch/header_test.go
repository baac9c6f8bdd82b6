package batch

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
	"time"
)

// recode decodes a batch of version 2 and encodes it again.
func recode(batch []byte) []byte {
	h, body := Header{Time: second.Time(batch)}, []byte(nil)
	for topic, message := range second.Messages(batch) {
		h.Runs, body = h.Runs.Add(Run{topic, 1}), Append(body, message)
	}
	return append(second.AppendHeader(nil, h), body...)
}

func example() []byte {
	h := Header{time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), Runs{{"a/b", 2}, {"", 1}}}
	return append(second.AppendHeader(nil, h), encode([]byte("hi"), nil, []byte("x"))...)
}

func TestGoldenWithAHeader(t *testing.T) {
	if got, want := hex.EncodeToString(example()), "808081b184e99103"+"02"+"03612f6202"+"0001"+"026869"+"00"+"0178"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	var got []string
	for topic, message := range second.Messages(example()) {
		got = append(got, topic+"="+string(message))
	}
	if text := fmt.Sprint(second.Time(example()), got); text != "2026-01-01 00:00:00 +0000 UTC [a/b=hi a/b= =x]" {
		t.Errorf("got %s", text)
	}
}

func TestCountWithAHeader(t *testing.T) {
	at := func(micros uint64) string { return string(binary.AppendUvarint(nil, micros)) }
	long := strings.Repeat("x", 128)
	for name, c := range map[string]struct {
		batch string
		count int // zero if malformed
	}{
		"the least":               {"\x00\x01\x00\x01\x00", 1},
		"the last time":           {at(timeLimit-1) + "\x01\x00\x01\x00", 1},
		"the longest topic":       {"\x00\x01\x80" + long + "\x01\x00", 1},
		"a topic that comes back": {"\x00\x03\x01a\x01\x00\x01\x01a\x01\x00\x00\x00", 3},
		"a later time":            {at(timeLimit) + "\x01\x00\x01\x00", 0},
		"a longer topic":          {"\x00\x01\x81" + long + "x\x01\x00", 0},
		"a bad topic":             {"\x00\x01\x01*\x01\x00", 0},
		"no run":                  {"\x00\x00\x00", 0},
		"an empty run":            {"\x00\x02\x01a\x00\x00\x01\x00", 0},
		"a split run":             {"\x00\x02\x01a\x01\x01a\x01\x00\x00", 0},
		"a message too few":       {"\x00\x01\x00\x02\x00", 0},
		"a message too many":      {"\x00\x01\x00\x01\x00\x00", 0},
		"only a header":           {"\x00\x01\x00\x01", 0},
		"a batch of version 1":    {"\x02hi", 0},
	} {
		if count, err := second.Count([]byte(c.batch)); count != c.count || (err != nil) != (c.count == 0) {
			t.Errorf("%s: got %d, %v; want %d", name, count, err, c.count)
		}
	}
}

func TestAClockOutOfRangeGivesNoTime(t *testing.T) {
	for _, now := range []time.Time{{}, time.Unix(-1, 0), time.UnixMicro(timeLimit), time.Unix(1<<60, 0)} {
		batch := append(second.AppendHeader(nil, Header{now, Runs{{"", 1}}}), 0)
		if _, err := second.Count(batch); err != nil || !second.Time(batch).IsZero() {
			t.Errorf("at %v: got %v, %v", now, second.Time(batch), err)
		}
	}
	if last := time.UnixMicro(timeLimit - 1); !time.Unix(0, last.UnixNano()).Equal(last) || last.UTC().Year() != 2255 {
		t.Errorf("the last time is %v", last)
	}
}

// A message of 128 bytes is the shortest whose length takes two bytes, so such messages give the most
// overhead.
func TestTheLargestCallFitsWithAHeader(t *testing.T) {
	var body []byte
	for i := range MaxMessages {
		body = Append(body, make([]byte, 128*(i%2)))
	}
	converted, err := first.Convert(body, second)
	h := Header{time.Now(), Runs{{strings.Repeat("x", 128), MaxMessages}}}
	for _, batch := range [][]byte{converted, append(second.AppendHeader(nil, h), body...)} {
		if count, countErr := second.Count(batch); err != nil || count != MaxMessages || !bytes.Equal(recode(batch), batch) {
			t.Errorf("got %d messages: %v, %v", count, err, countErr)
		}
	}
}

// FuzzBatchWithAHeader checks that any batch which parses is encoded again as the same bytes.
func FuzzBatchWithAHeader(f *testing.F) {
	f.Add(example())
	f.Fuzz(func(t *testing.T, batch []byte) {
		if count, err := second.Count(batch); err == nil && (len(messagesOf(second, batch)) != count || !bytes.Equal(recode(batch), batch)) {
			t.Errorf("%x counts %d messages, and comes back as %x", batch, count, recode(batch))
		}
	})
}
