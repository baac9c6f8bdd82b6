package textfile

import (
	"encoding/binary"
	"errors"
	"reflect"
	"strings"
	"testing"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/multiformats/go-multiaddr"
)

func wantError(t *testing.T, input string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%.80q: got error %v, want one with %q", input, err, want)
	}
}

func TestDecode(t *testing.T) {
	const want = "a\né😀"
	for name, data := range map[string]string{
		"UTF-8":             want,
		"marks":             "\ufeffa\n\ufeffé😀",
		"CRLF":              "a\r\né😀",
		"CR":                "a\ré😀",
		"UTF-16LE":          "\xff\xfea\x00\r\x00\n\x00\xe9\x00\x3d\xd8\x00\xde",
		"UTF-16BE":          "\xfe\xff\x00a\x00\n\x00\xe9\xd8\x3d\xde\x00",
		"UTF-16LE, no mark": "a\x00\n\x00\xe9\x00\x3d\xd8\x00\xde",
		"UTF-16BE, no mark": "\x00a\x00\n\x00\xe9\xd8\x3d\xde\x00",
	} {
		if got, err := Decode([]byte(data)); got != want || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	for data, want := range map[string]string{
		"a = '#caf\xe9'":                  "line 1 is not UTF-8",
		"a = \"\\\"#caf\xe9\"":            "line 1 is not UTF-8",
		"a\ncaf\xe9":                      "line 2 is not UTF-8",
		"\xff\xfe\x00\x00a\x00\x00\x00":   "save the file as UTF-8",
		"\xff\xfe\x3d\xd8":                "damaged UTF-16",
		strings.Repeat("a", MaxSize+1):    "1 MiB",
		"a = 1\n\x00\x00\x00\x00\x00\x00": "line 2",
	} {
		_, err := Decode([]byte(data))
		wantError(t, data, err, want)
	}
}

func encode(s string, order binary.AppendByteOrder) (data []byte) {
	for _, unit := range utf16.Encode([]rune(s)) {
		data = order.AppendUint16(data, unit)
	}
	return data
}

// Text whose UTF-16 happens to consist of printable bytes is still UTF-16.
func TestDecodeKeepsUTF16ThatLooksLikeASCII(t *testing.T) {
	const want = "# ════════════\nname = \"あいうえおかきくけこ 桔獩椠⁳ 日本語 कमल\"\n• “a”\n# 桔獩桔獩桔獩"
	for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
		if got, err := Decode(encode(byteOrderMark+want, order)); got != want || err != nil {
			t.Errorf("%v: got %q, %v", order, got, err)
		}
	}
}

func TestDecodeAppendedText(t *testing.T) {
	const first, second = "relay = true\r\n", "mdns = true\r\n"
	for name, data := range map[string][]byte{
		"UTF-16LE after UTF-8": append([]byte(first), encode(second, binary.LittleEndian)...),
		"UTF-16BE after UTF-8": append([]byte(first), encode(second, binary.BigEndian)...),
		"UTF-8 after UTF-16":   append(encode(byteOrderMark+first, binary.LittleEndian), second...),
	} {
		if got, err := Decode(data); got != "relay = true\nmdns = true\n" || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

type sample struct {
	Version int64    `toml:"version"`
	Name    string   `toml:"name"`
	On      bool     `toml:"on"`
	List    []string `toml:"list"`
	Items   []item   `toml:"items"`
}

type item struct {
	ID string `toml:"id"`
}

var sampleFormat = Format{Kind: "sample file", Version: 1}

const sampleText = "version = 1\nname = 'a'\non = true\nlist = ['b']\n[[items]]\nid = 'c'\n"

func TestParse(t *testing.T) {
	got, err := Parse[sample]([]byte(sampleText), sampleFormat)
	if want := (sample{1, "a", true, []string{"b"}, []item{{"c"}}}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	pasted := "```toml\n# caf\xe9\non = true # caf\xe9\nversion\u00a0=\u00a01\n\u00a0name = 'a\u00a0=\u00a0b'\u00a0\n```\n"
	if got, err := Parse[sample]([]byte(pasted), sampleFormat); err != nil || got.Name != "a\u00a0=\u00a0b" {
		t.Errorf("got %q, %v", got.Name, err)
	}
	if _, err := Parse[sample](nil, Format{Version: 1, VersionOptional: true}); err != nil {
		t.Error(err)
	}
	if _, err := Parse[sample]([]byte("added = 1\nname = 5\nversion = 2"), sampleFormat); !errors.Is(err, ErrNewerVersion) {
		t.Errorf("a newer file gave %v", err)
	}
}

func TestParseErrors(t *testing.T) {
	const v = "version = 1\n"
	for text, want := range map[string]string{
		"":                                "no version line",
		"version = '1'":                   "version = 1",
		"version = 0":                     "version = 1",
		v + "nick = 'a'":                  `unknown key "nick"; remove it or use one of: version, name, on, list, items`,
		v + "Name = 'a'":                  `unknown key "Name"`,
		v + "[[items]]\n[[items]]\nx = 1": `[[items]] entry 2: unknown key "x"`,
		v + "[items]":                     "must start with the line [[items]]",
		v + "items = [1]":                 "must start with the line [[items]]",
		v + "name = 1":                    "name must be text in double quotes",
		v + "on = 'yes'":                  "on must be true or false",
		v + "list = 1":                    `list = ["...", "..."]`,
		v + "list = [1]":                  `list = ["...", "..."]`,
		v + "name = “a”":                  "curly quotes",
		v + "name\u200b= 'a'":             "non-breaking",
		v + "\nname: a":                   "line 3",
		v + "name = 'a'\nname = 'b'":      "once",
	} {
		_, err := Parse[sample]([]byte(text), sampleFormat)
		wantError(t, text, err, want)
	}
}

func TestMultiaddr(t *testing.T) {
	if addr, err := Multiaddr(" “/ip6/::1/tcp/1/” "); err != nil || addr.String() != "/ip6/::1/tcp/1" {
		t.Errorf("got %v, %v", addr, err)
	}
	for s, want := range map[string]string{
		"192.0.2.1:4001":        "write /ip4/192.0.2.1/tcp/4001",
		"[2001:db8::1]:4001":    "write /ip6/2001:db8::1/tcp/4001",
		"tcp://a.example:1/p2p": "write /dns/a.example/tcp/1/p2p",
		":4001":                 "write /ip4/0.0.0.0/tcp/4001",
		"":                      "write one like /ip4/",
		"/ip4/192.0.2/tcp/1":    "is not a multiaddr",
		"/dns/a'/tcp/1":         "a quote",
		"/dns/a\x1b/tcp/1":      "invisible character",
	} {
		_, err := Multiaddr(s)
		wantError(t, s, err, want)
	}
}

func TestCheckTransport(t *testing.T) {
	const id = "/p2p/12D3KooWFHRJnggRP6nh15sgRPc6t7Uy39uqdPfiQ8r8hbtynn52"
	for s, want := range map[string]string{
		"/ip4/192.0.2.1":                       "write /ip4/192.0.2.1/tcp/PORT,",
		"/dns4/a.example" + id:                 "write /dns4/a.example/tcp/PORT" + id,
		"/ip6/::1/udp/4001" + id:               "write /ip6/::1/udp/4001/quic-v1" + id,
		"/ip4/192.0.2.1" + id + "/p2p-circuit": "has no transport",
	} {
		wantError(t, s, CheckTransport(multiaddr.StringCast(s)), want)
	}
	for _, s := range []string{
		id, "/dnsaddr/a.example", "/ip4/192.0.2.1/tcp/1", "/dns/a.example/tcp/443/wss" + id,
		"/ip6/::1/udp/1/quic-v1/webtransport", "/ip4/192.0.2.1/tcp/1" + id + "/p2p-circuit",
	} {
		if err := CheckTransport(multiaddr.StringCast(s)); err != nil {
			t.Error(err)
		}
	}
}

func FuzzDecoders(f *testing.F) {
	for _, seed := range []string{sampleText, "\xff\xfea\x00", "/dns4/a.example/tcp/1", "[::1]:1", "/unix/a", "/ip6zone/a/ip6/::1/http-path/%20", "\"\\\x7f\ufffd"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text, decodeErr := Decode(data)
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") {
			t.Fatalf("decoded to %q", text)
		}
		_, parseErr := Parse[sample](data, sampleFormat)
		addr, addrErr := Multiaddr(string(data))
		for _, err := range []error{decodeErr, parseErr, addrErr} {
			if err != nil && strings.ContainsFunc(err.Error(), unicode.IsControl) {
				t.Fatalf("control character in %q", err)
			}
		}
		if addrErr == nil {
			if again, err := Multiaddr(addr.String()); err != nil || !again.Equal(addr) {
				t.Fatalf("%q came back as %q, %v", addr, again, err)
			}
		}
		if utf8.Valid(data) && len(data) < MaxSize/8 {
			got, err := Parse[sample]([]byte("version = 1\nname = "+Quote(string(data))), sampleFormat)
			if err != nil || got.Name != string(data) {
				t.Fatalf("quoted, it came back as %q, %v", got.Name, err)
			}
		}
	})
}
