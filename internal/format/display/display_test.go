package display

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"
)

var escapes = []struct{ in, text, json string }{
	{"", "", `""`},
	{`say "hi" <b> C:\dir`, `say "hi" <b> C:\dir`, `"say \"hi\" <b> C:\\dir"`},
	{"naïve 日本語 👩‍👩‍👧 \ufffd", "naïve 日本語 👩‍👩‍👧 \ufffd", "\"naïve 日本語 👩‍👩‍👧 \ufffd\""},
	{"a\n2 bob: b\r\t", `a\n2 bob: b\r\t`, `"a\n2 bob: b\r\t"`},
	{"\x1b[2J\x00\x7f", `\x1b[2J\x00\x7f`, `"\u001b[2J\u0000\u007f"`},
	{"\u009b31m\u0085\u2028\u2029", `\u009b31m\u0085\u2028\u2029`, `"\u009b31m\u0085\u2028\u2029"`},
	{"\u202egpj.exe\u2066\u061c", `\u202egpj.exe\u2066\u061c`, `"\u202egpj.exe\u2066\u061c"`},
	{"caf\xe9 \x9b \xed\xa0\x80", `caf\xe9 \x9b \xed\xa0\x80`, ""},
}

func TestEscapes(t *testing.T) {
	for _, c := range escapes {
		if got := Escape(c.in); got != c.text {
			t.Errorf("Escape(%q) = %s, want %s", c.in, got, c.text)
		}
		got, ok := AppendJSON([]byte("x"), []byte(c.in))
		if string(got) != "x"+c.json || ok != (c.json != "") {
			t.Errorf("AppendJSON(x, %q) = %s, %t, want x%s", c.in, got, ok, c.json)
		}
	}
}

// This tries every byte value at every position of the eight-byte fast path.
func TestPlainPrefix(t *testing.T) {
	for b := range 256 {
		for at := range 17 {
			data := bytes.Repeat([]byte{'a'}, 17)
			data[at] = byte(b)
			want := len(data)
			if b < ' ' || b > '~' || b == '"' || b == '\\' {
				want = at
			}
			if got := plainPrefix(data); got != want {
				t.Fatalf("plainPrefix(%q) = %d, want %d", data, got, want)
			}
		}
	}
}

func FuzzEscape(f *testing.F) {
	for _, c := range escapes {
		f.Add([]byte(c.in))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text := AppendEscaped(nil, data)
		quoted, ok := AppendJSON(nil, data)
		for _, out := range [][]byte{text, quoted} {
			if !utf8.Valid(out) || bytes.ContainsFunc(out, isUnsafe) {
				t.Fatalf("%q became %q", data, out)
			}
		}
		if ok != utf8.Valid(data) {
			t.Fatalf("AppendJSON(%q) reported %t", data, ok)
		}
		var back string
		if err := json.Unmarshal(quoted, &back); ok && (err != nil || back != string(data)) {
			t.Fatalf("%q became %s, which reads as %q, %v", data, quoted, back, err)
		}
	})
}

func TestWords(t *testing.T) {
	for _, c := range [][2]string{
		{Size(0), "0 B"},
		{Size(1023), "1023 B"},
		{Size(1536), "1.5 KiB"},
		{Size(1<<20 - 1), "1 MiB"},
		{Size(1<<63 - 1), "8 EiB"},
		{Count(1, "vote"), "1 vote"},
		{Count(0, "vote"), "0 votes"},
		{List(nil), ""},
		{List([]string{"a"}), "a"},
		{List([]string{"a", "b", "c"}), "a, b and c"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func BenchmarkAppendJSON(b *testing.B) {
	data, buf := []byte(strings.Repeat("sixteen letters ", 16)), make([]byte, 0, 512)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		AppendJSON(buf, data)
	}
}
