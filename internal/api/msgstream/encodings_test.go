package msgstream

import (
	"bytes"
	"errors"
	"io"
	"reflect"
	"slices"
	"testing"
	"testing/iotest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/node"
)

const sampleID = "12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"

func samples(t testing.TB) []node.Message {
	t.Helper()
	id, err := peer.Decode(sampleID)
	if err != nil {
		t.Fatal(err)
	}
	return []node.Message{
		{Index: 7, Sender: id, Name: "ann", Seq: 1, Data: []byte("a \"b\"\n")},
		{Index: 8, Sender: id, Name: "ann", Seq: 2, Data: []byte{}, Topic: "a/b", Time: time.UnixMicro(1<<53 - 1).UTC()},
		{Index: 9, Sender: id, Name: "ann", Seq: 3, Data: []byte("ok\xff"), Time: time.Unix(1, 0).UTC()},
	}
}

func encodeAll(encode func([]byte, node.Message) []byte, dst []byte, messages []node.Message) []byte {
	for _, m := range messages {
		dst = encode(dst, m)
	}
	return dst
}

func decodeAll(r io.Reader) (all []node.Message, err error) {
	for decoder := (Decoder{Source: r}); err == nil; {
		var chunk []node.Message
		chunk, err = decoder.Read()
		for _, m := range chunk {
			m.Data = bytes.Clone(m.Data)
			all = append(all, m)
		}
	}
	return all, err
}

func TestJSONLines(t *testing.T) {
	const want = `{"index":7,"sender":"` + sampleID + `","name":"ann","seq":1,"text":"a \"b\"\n","topic":""}
{"index":8,"sender":"` + sampleID + `","name":"ann","seq":2,"text":"","topic":"a/b","time":"2255-06-05T23:47:34.740991Z"}
{"index":9,"sender":"` + sampleID + `","name":"ann","seq":3,"bytes":"b2v/","topic":"","time":"1970-01-01T00:00:01.000000Z"}
`
	messages, encode := samples(t), new(JSONEncoder).Append
	got := encodeAll(encode, nil, messages)
	if string(got) != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestNoFormAllocatesForAMessage(t *testing.T) {
	messages, buf := samples(t), make([]byte, 0, BufferSize)
	for _, encoding := range []Encoding{JSON(new(JSONEncoder), true), Events(new(JSONEncoder), "", true), Binary(), Binary2()} {
		if allocs := testing.AllocsPerRun(10, func() { encodeAll(encoding.Message, buf, messages) }); allocs > 0 {
			t.Errorf("%s allocates %v times", encoding.ContentType, allocs)
		}
	}
}

func TestCursorTextIsTheCursorsOwn(t *testing.T) {
	cursor := node.Cursor{"c": 3, "a": 1, "b": 20, samples(t)[0].Sender: 4}
	var text cursorText
	if !text.cover(cursor) || text.cover(node.Cursor{"b": 19, "d": 0}) || string(text.appendTo(nil)) != cursor.String() {
		t.Errorf("got %s, want %s", text.appendTo(nil), cursor)
	}
}

// fullStream returns a binary2 stream with messages, checkpoints, a keep-alive and a record of an unknown
// kind.
func fullStream(t testing.TB) []byte {
	encoding := Binary2()
	stream := encoding.Checkpoint(nil, node.Place{Next: 7, Cursor: node.Cursor{"id": 6}})
	stream = encodeAll(encoding.Message, append(stream, encoding.KeepAlive+"x\x00\x00\x00\x01?"...), samples(t))
	return append(encoding.Checkpoint(stream, node.Place{Next: 12, Cursor: node.Cursor{"id": 6, "other": 2}}), encoding.End...)
}

func TestFullRecords(t *testing.T) {
	stream := fullStream(t)
	const end = "C\x00\x00\x00\x16\x00\x00\x00\x00\x00\x00\x00\x0c\x05other\x00\x00\x00\x00\x00\x00\x00\x02" + "E\x00\x00\x00\x00"
	if !bytes.HasSuffix(stream, []byte(end)) {
		t.Errorf("the stream %q does not end in %q", stream, end)
	}
	for _, r := range []io.Reader{iotest.DataErrReader(bytes.NewReader(stream)), iotest.OneByteReader(bytes.NewReader(stream))} {
		if got, err := decodeAll(r); !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, samples(t)) {
			t.Errorf("decoded %v, %v", got, err)
		}
	}
}

func TestRecords(t *testing.T) {
	messages := append(samples(t), node.Message{Index: 10, Sender: "id", Name: "bo", Seq: 1, Data: []byte("hi")})
	stream := encodeAll(Binary().Message, nil, messages)
	for i := range messages { // the first release's encoding has no topics or times
		messages[i].Topic, messages[i].Time = "", time.Time{}
	}
	const last = "S\x00\x00\x00\x05\x02idbo" + "M\x00\x00\x00\x12\x00\x00\x00\x00\x00\x00\x00\x0a\x00\x00\x00\x00\x00\x00\x00\x01hi"
	if !bytes.HasSuffix(stream, []byte(last)) {
		t.Errorf("the stream %q does not end in %q", stream, last)
	}
	got, err := decodeAll(iotest.OneByteReader(bytes.NewReader(stream)))
	if !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, messages) {
		t.Errorf("decoded %v, %v", got, err)
	}
	got, err = decodeAll(bytes.NewReader(stream[:len(stream)-1]))
	if !errors.Is(err, io.ErrUnexpectedEOF) || len(got) != 3 {
		t.Errorf("a cut stream gave %d messages and %v", len(got), err)
	}
	for _, bad := range []string{"M\xff\xff\xff\xff", "X\x00\x00\x00\x00", "S\x00\x00\x00\x01\x05", last[10:],
		"T\x00\x00\x00\x01\"", "W\x00\x00\x00\x08\xff\x00\x00\x00\x00\x00\x00\x00", "C\x00\x00\x00\x09\x00\x00\x00\x00\x00\x00\x00\x01\x00"} {
		if _, err := decodeAll(bytes.NewReader([]byte(bad))); !errors.Is(err, ErrBadRecord) {
			t.Errorf("%q gave %v", bad, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encodeAll(new(recordEncoder).Append, nil, samples(f)))
	f.Add(fullStream(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		whole, _ := decodeAll(bytes.NewReader(data))
		halves, _ := decodeAll(iotest.HalfReader(iotest.DataErrReader(bytes.NewReader(data))))
		if !reflect.DeepEqual(whole, halves) {
			t.Fatalf("%q decodes as %v or %v, depending on the reads", data, whole, halves)
		}
		again, _ := decodeAll(bytes.NewReader(encodeAll(Binary2().Message, nil, whole)))
		if !slices.EqualFunc(whole, again, func(a, b node.Message) bool {
			a.Name = b.Name // the encoder writes a name only when the sender changes
			return reflect.DeepEqual(a, b)
		}) {
			t.Fatalf("%v came back as %v", whole, again)
		}
	})
}
