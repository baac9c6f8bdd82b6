package keys

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

const (
	// stray is the set of characters that pasting may leave around a name or an address: spaces, invisible
	// characters, quotes, brackets, and Markdown's marks for emphasis and tables.
	stray = `\s\pZ\p{Cf}\p{Pi}\p{Pf}\p{Ps}\p{Pe}"'` + "`" + `<>*_|`
	// U+F0B7 and U+F0A7 are the bullets of Word and Outlook.
	bullets = `+\p{Pd}·•‣⁃∙■□▪▫▸►○●◦\x{f0b7}\x{f0a7}`
	// numbering matches the number of a list item, such as "1. " or "b)". A member's name can begin in the
	// same way, so the number must end in a space or a bracket.
	numbering = `(?:\d{1,3}|[A-Za-z]|[ivx]{2,4})(?:[)\]]|[.:][\s\pZ])|(?:\d{1,3}|o)[\s\pZ]`
)

var (
	beforeName = regexp.MustCompile(`^(?:[` + stray + bullets + `]|` + numbering + `)+`)
	afterID    = regexp.MustCompile(`[` + stray + `,;.]+$`)
	// memberEnd finds where one member line runs into the next. A member line ends in a peer ID, and all members'
	// peer IDs have the same length, so the end of a line can be found without a line feed.
	memberEnd = regexp.MustCompile(`(/p2p/12D3KooW[0-9A-Za-z]{44})[` + stray + `,;.]*([^/=]+=)`)
	// A comment runs from # to the end of the line, or to a byte-order mark. Such a mark shows that another file
	// was joined on at that point.
	comment        = regexp.MustCompile(`#[^\x{feff}]*`)
	commentedEntry = regexp.MustCompile(`([A-Za-z0-9._-]+)=\S*/p2p/12D3KooW`)
	// heading matches a line of a mail such as "On Monday, Alice wrote:".
	heading = regexp.MustCompile(`^[^=]*:$`)
)

// ParseMembers reads member lines as [Member.Lines] writes them. It merges the lines of one member, and
// returns the members in the order of their first lines. It ignores blank lines, # comments, stray spaces and
// quotes, and the quoting, bullets and headings of a mail. The text may be several files joined end to end,
// each in UTF-8 or UTF-16.
func ParseMembers(text []byte) ([]Member, error) {
	decoded, err := textfile.Decode(text)
	if err != nil {
		return nil, err
	}
	var members []Member
	lines := strings.Split(decoded, "\n")
	for i, line := range lines {
		for _, entry := range entriesOf(line) {
			m, err := parseMemberLine(entry)
			if err == nil {
				members, err = merge(members, m)
			}
			if err != nil {
				return nil, fmt.Errorf("line %d: %w", i+1, err)
			}
		}
	}
	for i, line := range lines {
		if name := memberHiddenInComment(line, members); name != "" {
			return nil, fmt.Errorf("line %d: its comment runs on into another member's line (%.80s=); start a new line there, or remove it", i+1, name)
		}
	}
	return members, nil
}

// entriesOf returns the NAME=ADDRESS entries of a line. There are several where
// a file without a final line feed was joined to the next.
func entriesOf(line string) []string {
	line = textfile.Trim(comment.ReplaceAllString(line, ""))
	isHeading := heading.MatchString(line) && !strings.Contains(line, "12D3KooW")
	if isHeading || beforeName.ReplaceAllString(line+" ", "") == "" {
		return nil
	}
	return strings.Split(memberEnd.ReplaceAllString(line, "$1\n$2"), "\n")
}

// memberHiddenInComment returns the name of a member that appears only in the comment at the end of another
// member's line, or "". That happens when a file that ends in a comment without a line feed is joined to the
// next file.
func memberHiddenInComment(line string, members []Member) string {
	before, _, _ := strings.Cut(line, "#")
	if !strings.Contains(before, "=") {
		return "" // no member comes before the #, so someone commented the line out on purpose
	}
	for _, match := range commentedEntry.FindAllStringSubmatch(strings.Join(comment.FindAllString(line, -1), " "), -1) {
		if !slices.ContainsFunc(members, func(m Member) bool { return m.Name == match[1] }) {
			return match[1]
		}
	}
	return ""
}

func parseMemberLine(line string) (Member, error) {
	const form = "write NAME=MULTIADDR/p2p/ID, as the member got it with its identity"
	name, rest, ok := strings.Cut(line, "=")
	if !ok {
		return Member{}, fmt.Errorf("%.200q does not start with NAME=; %s, or put # before a remark", line, form)
	}
	m := Member{Name: beforeName.ReplaceAllString(textfile.Trim(name), "")}
	if err := checkMemberName(m.Name); err != nil {
		return Member{}, err
	}
	full, err := textfile.Multiaddr(strings.TrimPrefix(textfile.Trim(afterID.ReplaceAllString(rest, "")), "<"))
	if err != nil {
		return Member{}, fmt.Errorf("member %s: %w", m.Name, err)
	}
	addr, id := peer.SplitAddr(full)
	if id == "" {
		return Member{}, fmt.Errorf("member %s: %s does not end in a peer ID; %s", m.Name, full, form)
	}
	m.ID = id
	if len(addr) > 0 {
		m.Addrs = []multiaddr.Multiaddr{addr}
	}
	return m.normalize()
}
