package home

import (
	"path/filepath"
	"strings"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// Two files of member lines remember addresses. A home works without either.
const (
	memberFile    = "member.txt"
	memberHeading = "# This member's line, for whoever writes the group file."

	joinLinesFile    = "last-join.txt"
	joinLinesHeading = "# The addresses in the file last joined with. To change one, edit " + GroupFile + "."
)

// ReadMember returns the home's own member, with the addresses last given to
// [WriteMember], or else those in its group file.
func ReadMember(dir string) (keys.Member, error) {
	id, err := ReadIdentity(dir)
	if err != nil {
		return keys.Member{}, err
	}
	known, err := load(dir, memberFile, keys.ParseMembers)
	if err != nil {
		if g, err := ReadGroup(dir); err == nil {
			known = g.Members()
		}
	}
	self := keys.Member{Name: id.Name(), ID: id.ID()}
	for _, m := range known {
		if m.ID == self.ID {
			self.Addrs = m.Addrs
		}
	}
	return self, nil
}

// WriteMember keeps the home's own line.
func WriteMember(dir string, m keys.Member) error {
	return WriteFile(filepath.Join(dir, memberFile), marshalLines(memberHeading, m), 0o644)
}

// ReadLastJoin returns the members as last given to [WriteLastJoin], or nil if
// that cannot be told.
func ReadLastJoin(dir string) []keys.Member {
	members, _ := load(dir, joinLinesFile, keys.ParseMembers)
	return members
}

// WriteLastJoin keeps the addresses of a group file that came from outside, so
// that later edits to it can be told from edits to the home's own.
func WriteLastJoin(dir string, g *keys.Group) error {
	return WriteFile(filepath.Join(dir, joinLinesFile), marshalLines(joinLinesHeading, g.Members()...), 0o644)
}

// marshalLines leaves out the addresses that would keep the file from being read again. A line
// takes more room than the same address in a group file, and a # in it starts a comment.
func marshalLines(heading string, members ...keys.Member) []byte {
	lines := []string{heading}
	for _, m := range members {
		room, kept := (textfile.MaxSize-len(heading)-1)/len(members), keys.Member{Name: m.Name, ID: m.ID}
		for i, line := range m.Lines()[:len(m.Addrs)] {
			if len(line) < room && readsAs(line, m.Addrs[i]) {
				room, kept.Addrs = room-len(line)-1, append(kept.Addrs, m.Addrs[i])
			}
		}
		lines = append(lines, kept.Lines()...)
	}
	return []byte(strings.Join(lines, "\n") + "\n")
}

func readsAs(line string, addr multiaddr.Multiaddr) bool {
	read, err := keys.ParseMembers([]byte(line))
	return err == nil && len(read) == 1 && multiaddr.Contains(read[0].Addrs, addr)
}
