package keys

import (
	"encoding/binary"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"
)

func memberLines(members []Member) (lines []string) {
	for _, m := range members {
		lines = append(lines, m.Lines()...)
	}
	return lines
}

func TestMemberLinesAsPeoplePasteThem(t *testing.T) {
	want := newFixture(4).group.members
	each := func(format string) (text string) {
		for _, line := range memberLines(want) {
			name, addr, _ := strings.Cut(line, "=")
			text += fmt.Sprintf(format, name, addr)
		}
		return text
	}
	texts := []string{
		each("%s=%s\n") + each("%s=%s\n"),
		each(" \t%s = %s \r\n\r\n"),
		each("\"%s=%s\",\n"),
		each("'%s'='%s' # laptop\n"),
		each("%s=%s # was %[1]s=%[2]s\n"),
		each("\ufeff“%s=%s”\u00a0\u200b\n"),
		each("\ufeff%s=%s # laptop"),
		each("# a comment\n`%s=%s`\n"),
		each("%s=%s, "),
		each("- %s=%s"),
		each("**%s=%s**\n---\n"),
		each("%s=<%s>.\n"),
		each("On 1/2/26, Ann <ann@example.org> wrote:\n> ```\n> %s=%s\n> ```\n>\n"),
		each("%s=%s\n") + "# left=/p2p/" + testIdentity("left").id.String(),
		asUTF16(each("• %s=%s\r\n")),
	}
	for _, prefix := range []string{"", "> ", ">>", "> > - ", "| ", "* ", "+ ", "-", "– ", "•\t", "o\t", "\uf0b7 ", "1. ", "12) ", "(3) ", "b. ", "iv. ", "- [x] ", "- [ ] `"} {
		texts = append(texts, each(prefix+"%s=%s\n"))
	}
	for _, text := range texts {
		if got, err := ParseMembers([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("ParseMembers(%q) = %v, %v", text, got, err)
		}
	}
}

func TestNamesThatLookLikeListMarksStayWhole(t *testing.T) {
	for _, name := range []string{"1", "o", "1.a", "a.", "2-b", "x_"} {
		for _, format := range []string{"%s=/p2p/%s", "1. %s = /p2p/%s"} {
			text := fmt.Sprintf(format, name, testIdentity("a").id)
			if got, err := ParseMembers([]byte(text)); err != nil || len(got) != 1 || got[0].Name != name {
				t.Errorf("ParseMembers(%q) = %v, %v", text, got, err)
			}
		}
	}
}

// savedForms returns the file of a member's lines in each text encoding, and with each kind of line end.
func savedForms(m Member) (files []string) {
	wide := func(s string, order binary.AppendByteOrder) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(s)) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
	for _, end := range []string{"", "\n", "\r\n"} {
		text := strings.Join(m.Lines(), "\n") + end
		marked := "\ufeff" + text
		files = append(files, text, marked, wide(marked, binary.LittleEndian), wide(marked, binary.BigEndian),
			wide(marked, binary.LittleEndian)+"\n") // as echo writes it
	}
	return files
}

func TestMemberFilesJoinedEndToEnd(t *testing.T) {
	want := newFixture(4).group.members[:3]
	for _, a := range savedForms(want[0]) {
		for _, b := range savedForms(want[1]) {
			for _, c := range savedForms(want[2]) {
				if got, err := ParseMembers([]byte(a + b + c)); err != nil || !reflect.DeepEqual(got, want) {
					t.Fatalf("ParseMembers(%q) = %v, %v", a+b+c, got, err)
				}
			}
		}
	}
}

func TestMemberLineErrorsNameTheLineAndTheMend(t *testing.T) {
	a, b := "/p2p/"+testIdentity("a").id.String(), "/p2p/"+testIdentity("b").id.String()
	var many string
	for port := range maxAddrs + 1 {
		many += fmt.Sprintf("a=/ip6/::1/tcp/%d%s\n", port, a)
	}
	for text, words := range map[string][]string{
		"a=" + a + "\n\nb=" + a:    {"line 3", "a and b", "same peer ID"},
		"a=" + a + "\na=" + b:      {"line 2", "same name"},
		"a=host.example:4001" + a:  {"line 1", "member a", "write /dns/host.example/tcp/4001" + a},
		"a=/ip4/192.0.2.1/tcp/1":   {"does not end in a peer ID", "NAME=MULTIADDR/p2p/ID"},
		a:                          {"does not start with NAME="},
		"> Thanks":                 {"does not start with NAME=", "put #"},
		"a=" + a[:30]:              {"member a", "not a multiaddr"},
		"a=" + a + " " + b:         {"a space"},
		"a=" + a + " # homeb=" + b: {"line 1", "homeb=", "start a new line"},
		"ann lee=" + a:             {`"ann lee" is not a valid member name`},
		"// a=" + a:                {"not a valid member name"},
		"a=/ip6/::1/tcp/1" + b + a: {"another peer's ID"},
		"\x1b[2J=" + a:             {`"\x1b[2J" is not a valid member name`},
		many:                       {"line 33", "more than 32 addresses"},
	} {
		wantError(t, errorOf(ParseMembers([]byte(text))), words...)
	}
}
