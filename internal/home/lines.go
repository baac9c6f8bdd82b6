package home

import (
	"path/filepath"
	"strings"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// Two files of member lines record addresses: our own, and those in the group file that we last joined with.
// A home works without either file.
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

// WriteMember stores the home's own member line.
func WriteMember(dir string, m keys.Member) error {
	return WriteFile(filepath.Join(dir, memberFile), marshalLines(memberHeading, m), 0o644)
}

// ReadLastJoin returns the members that were last given to [WriteLastJoin], or nil if the file is missing or
// unreadable.
func ReadLastJoin(dir string) []keys.Member {
	members, _ := load(dir, joinLinesFile, keys.ParseMembers)
	return members
}

// WriteLastJoin records the addresses in the group file that the operator joined with. The record later shows
// whether the operator has edited that file or the home's own group file.
func WriteLastJoin(dir string, g *keys.Group) error {
	return WriteFile(filepath.Join(dir, joinLinesFile), marshalLines(joinLinesHeading, g.Members()...), 0o644)
}

// marshalLines returns a file of member lines. It leaves out any address that would make the file unreadable.
// That can happen even to an address from a valid group file, because a member line is longer than the entry
// there, and because a # in it would start a comment.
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
