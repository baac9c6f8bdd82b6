package keys

import (
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// A Share is a key share: one member's secret part of the group key.
type Share struct {
	group  GroupID
	peer   peer.ID
	secret *scalar
}

// NewShare makes the key share of member id from a canonical little-endian scalar. It does not check that the
// share fits the group key. [NewKeyring] does that.
func NewShare(g *Group, id peer.ID, secret [32]byte) (*Share, error) {
	if _, ok := g.Number(id); !ok {
		return nil, notMember(id, g)
	}
	return newShare(g.id, id, secret)
}

func newShare(group GroupID, id peer.ID, secret [32]byte) (*Share, error) {
	x, ok := decodeScalar(secret[:])
	if !ok {
		return nil, errors.New("the share's secret is not a canonical ristretto255 scalar")
	}
	return &Share{group: group, peer: id, secret: x}, nil
}

type shareFile struct {
	Version int64  `toml:"version"`
	Group   string `toml:"group"`
	ID      string `toml:"id"`
	Secret  string `toml:"secret"`
}

// ParseShare reads what [Share.Marshal] wrote.
func ParseShare(data []byte) (*Share, error) {
	file, err := textfile.Parse[shareFile](data, textfile.Format{Kind: "share file", Version: fileVersion})
	if err != nil {
		return nil, err
	}
	var group, secret [32]byte
	if err := decodeHex(group[:], "group", file.Group); err != nil {
		return nil, err
	}
	if err := decodeHex(secret[:], "secret", file.Secret); err != nil {
		return nil, err
	}
	id, err := peer.Decode(file.ID)
	if err != nil || checkPeerID(id) != nil {
		return nil, errors.New("id is not a member's peer ID; the file is damaged, so replace it with a good copy")
	}
	return newShare(group, id, secret)
}

// Marshal returns the share file, which holds the secret.
func (s *Share) Marshal() []byte {
	return fmt.Appendf(nil, `# One member's share of a bcrb group's key. Keep it secret.
version = %d
group = "%s"
id = "%s"
secret = "%x"
`, fileVersion, s.group, s.peer, encodeScalar(s.secret))
}

// Format prints the share's owner and group for every fmt verb, and never prints the secret.
func (s Share) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "share of %s in group %s", s.peer, s.group.Fingerprint())
}
