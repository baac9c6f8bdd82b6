package keys

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

type groupFile struct {
	Version int64         `toml:"version"`
	Name    string        `toml:"name"`
	Salt    string        `toml:"salt"`
	Epoch   int64         `toml:"epoch"`
	Members []memberEntry `toml:"members"`

	First   string `toml:"first"`
	Follows string `toml:"follows"`
	// The TOML keys that begin with former_ describe the previous epoch, so that a reader can recompute that
	// epoch's ID.
	FormerVersion int64         `toml:"former_version"`
	FormerSalt    string        `toml:"former_salt"`
	FormerFollows string        `toml:"former_follows"`
	FormerMembers []memberEntry `toml:"former_members"`
}

// ParseGroup reads a group file. The file's text encoding, line ends, comments and order of members do not
// affect the result.
func ParseGroup(data []byte) (*Group, error) {
	file, err := textfile.Parse[groupFile](data, textfile.Format{Kind: "group file", Version: orderedProtocol, Oldest: firstProtocol})
	if err != nil {
		return nil, err
	}
	if err := file.checkEpoch(); err != nil {
		return nil, err
	}
	g, err := file.parse("")
	if err != nil || !file.hasPredecessor() {
		return g, err
	}
	if len(file.FormerMembers) == 0 {
		return nil, errors.New("the file lists no former members, so its end is missing; get a whole copy")
	}
	former := groupFile{
		Version: file.FormerVersion, Name: file.Name, Salt: file.FormerSalt, Epoch: file.Epoch - 1, Members: file.FormerMembers,
		First: file.First, Follows: file.FormerFollows,
	}
	if g.predecessor, err = former.parse("former_"); err != nil {
		return nil, err
	}
	if g.predecessor.id != g.lineage.follows || g.predecessor.FirstID() != g.lineage.first {
		return nil, errors.New("the former members are not those of the epoch that the file follows; only addresses may be edited, so get a good copy")
	}
	return g, g.checkNames()
}

func (f groupFile) hasPredecessor() bool {
	return f.FormerVersion != 0 || f.FormerSalt+f.FormerFollows != "" || len(f.FormerMembers) > 0
}

func (f groupFile) checkEpoch() error {
	descends := f.First+f.Follows != "" || f.hasPredecessor()
	switch {
	case f.Version == firstProtocol && (f.Epoch != 0 || descends):
		return fmt.Errorf("a group file of version 1 is of epoch 0 and follows none, but this one says epoch %d; get a good copy", f.Epoch)
	case f.Epoch < 0, f.Epoch == 0 && descends:
		return fmt.Errorf("epochs count from 0, which follows none, but this file says epoch %d; get a good copy", f.Epoch)
	case f.hasPredecessor() && f.FormerVersion != causalProtocol && f.FormerVersion != orderedProtocol && (f.FormerVersion != firstProtocol || f.Epoch > 1):
		return fmt.Errorf("former_version is missing, or not a version that epoch %d can have; get a good copy", f.Epoch-1)
	case f.Epoch == 1 && f.FormerFollows != "":
		return errors.New("epoch 0 follows none, so a file of epoch 1 has no former_follows; get a good copy")
	}
	return nil
}

// parse builds the group that f describes. When an error names a TOML key, it puts prefix before the name, as in
// "former_salt".
func (f groupFile) parse(prefix string) (g *Group, err error) {
	var salt [32]byte
	if err := decodeHex(salt[:], prefix+"salt", f.Salt); err != nil {
		return nil, err
	}
	from := lineage{epoch: uint64(f.Epoch)}
	if from.epoch > 0 {
		if err := cmp.Or(decodeHex(from.first[:], "first", f.First), decodeHex(from.follows[:], prefix+"follows", f.Follows)); err != nil {
			return nil, err
		}
	}
	members := make([]Member, len(f.Members))
	for i, entry := range f.Members {
		if members[i], err = entry.parse(); err != nil {
			return nil, fmt.Errorf("[[%smembers]] entry %d (%.64q): %w", prefix, i+1, entry.Name, err)
		}
	}
	return newGroup(int(f.Version), f.Name, salt, members, from)
}

type memberEntry struct {
	Name  string   `toml:"name"`
	ID    string   `toml:"id"`
	Addrs []string `toml:"addrs"`
}

func (e memberEntry) parse() (Member, error) {
	id, err := peer.Decode(textfile.Trim(e.ID))
	if err != nil {
		return Member{}, fmt.Errorf("id %.80q is not a peer ID; copy what follows /p2p/ in the member's own line", e.ID)
	}
	m := Member{Name: textfile.Trim(e.Name), ID: id}
	for _, s := range e.Addrs {
		addr, err := textfile.Multiaddr(s)
		if err != nil {
			return Member{}, err
		}
		m.Addrs = append(m.Addrs, addr)
	}
	return m, checkMemberName(m.Name)
}

// Marshal returns the group file, in a form that [ParseGroup] can always read. To guarantee that, it leaves
// out any address that cannot be read back from text, such as a DNS name with a space in it. If the file
// would be over 1 MiB, each member gets an equal part of that space, and the addresses that do not fit are
// left out too.
func (g *Group) Marshal() []byte {
	file := g.marshalWhole()
	if len(file) > textfile.MaxSize {
		return textfile.FitAddrs(file, textfile.MaxSize)
	}
	return file
}

func (g *Group) marshalWhole() []byte {
	var remark string
	if g.Ordered() {
		remark = " # total order"
	}
	b := fmt.Appendf(nil, `# A bcrb group. Every member needs a copy; it holds no secret.
# Addresses may be edited. Any other change makes it a different group.
version = %d%s
name = %s
salt = "%x"
epoch = %d
`, g.protocol, remark, textfile.Quote(g.name), g.salt, g.Epoch())
	if g.Epoch() > 0 {
		b = fmt.Appendf(b, "first = \"%s\"\nfollows = \"%s\"\n", g.lineage.first, g.lineage.follows)
	}
	former := g.predecessor
	if former == nil {
		return appendEntries(b, "members", g.members)
	}
	b = fmt.Appendf(b, "former_version = %d\nformer_salt = \"%x\"\n", former.protocol, former.salt)
	if former.Epoch() > 0 {
		b = fmt.Appendf(b, "former_follows = \"%s\"\n", former.lineage.follows)
	}
	b = append(appendEntries(b, "members", g.members), "\n# The members of the epoch before, from whom a newcomer gets the history.\n"...)
	return appendEntries(b, "former_members", former.members)
}

func appendEntries(b []byte, table string, members []Member) []byte {
	for _, m := range members {
		addrs := slices.DeleteFunc(slices.Clone(m.Addrs), func(a multiaddr.Multiaddr) bool { return !textfile.ReadsBack(a) })
		b = fmt.Appendf(b, "\n[[%s]]\nname = \"%s\"\nid = \"%s\"\naddrs = %s\n", table, m.Name, m.ID, textfile.List(addrs))
	}
	return b
}
