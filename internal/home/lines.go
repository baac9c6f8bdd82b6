package home

import (
	"path/filepath"
	"strings"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// A home has two files of member lines. memberFile holds our own line. joinLinesFile holds the lines of all
// members in the group file that the operator last gave to --join. A home works without either file.
const (
	memberFile    = "member.txt"
	memberHeading = "# This member's line, for whoever writes the group file."

	joinLinesFile    = "last-join.txt"
	joinLinesHeading = "# The addresses in the file last joined with. To change one, edit " + GroupFile + "."
)

// ReadMember returns the name, peer ID and addresses of the member that owns the home. The addresses are those
// that [WriteMember] has stored or, if there is no such file, those in the home's group file.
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

// ReadLastJoin returns the members, with their addresses, as they were listed in the group file that the
// operator last gave to --join. It reads them from last-join.txt, which [WriteLastJoin] writes, and returns nil
// if last-join.txt is missing or unreadable.
func ReadLastJoin(dir string) []keys.Member {
	members, _ := load(dir, joinLinesFile, keys.ParseMembers)
	return members
}

// WriteLastJoin saves the members' addresses from g, the group file that the operator gave to --join, in
// last-join.txt. At the next join, the node compares the given file with that record to find the addresses that
// the operator has edited. It applies only those edits to the home's own group file, so edits made there
// survive.
func WriteLastJoin(dir string, g *keys.Group) error {
	return WriteFile(filepath.Join(dir, joinLinesFile), marshalLines(joinLinesHeading, g.Members()...), 0o644)
}

// marshalLines returns a file of member lines. It leaves out any address that would keep the file from being
// read back. Even an address from a valid group file can do that, in two ways. A member line is longer than the
// address's entry in the group file, so the file could exceed [textfile.MaxSize]. And a # in an address would
// start a comment.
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
