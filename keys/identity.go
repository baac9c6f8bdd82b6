package keys

import (
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// An Identity is a member's name and its secret Ed25519 key, which is also the
// key of its libp2p host.
type Identity struct {
	name string
	id   peer.ID
	seed *[ed25519.SeedSize]byte // a pointer, so that fmt does not print the secret
	key  crypto.PrivKey
}

// NewIdentity makes an identity with a fresh key.
func NewIdentity(name string) (*Identity, error) {
	var seed [ed25519.SeedSize]byte
	rand.Read(seed[:])
	return identityFromSeed(name, seed)
}

// IdentityFromKey makes an identity of an application's existing libp2p key, which
// must be Ed25519. The peer ID stays the same.
func IdentityFromKey(name string, key crypto.PrivKey) (*Identity, error) {
	if key == nil {
		return nil, errors.New("there is no key to adopt")
	}
	if key.Type() != crypto.Ed25519 {
		return nil, fmt.Errorf("the key is %s, and a member's must be Ed25519; give the member a new key, and a host of its own", key.Type())
	}
	raw, err := key.Raw()
	if err != nil {
		return nil, fmt.Errorf("reading the key: %w", err)
	}
	if len(raw) != ed25519.PrivateKeySize {
		return nil, fmt.Errorf("the key has %d bytes, and an Ed25519 key has %d", len(raw), ed25519.PrivateKeySize)
	}
	id, err := identityFromSeed(name, [ed25519.SeedSize]byte(raw))
	if err != nil {
		return nil, err
	}
	// libp2p does not check that a key's public half matches its secret half. We derive our peer ID from the
	// secret half, and the application's host derives its own from the public half, so a mismatch would give two
	// different IDs.
	if !id.key.GetPublic().Equals(key.GetPublic()) {
		return nil, errors.New("the key's public half does not belong to its secret half; it is damaged, so find a good copy")
	}
	return id, nil
}

func identityFromSeed(name string, seed [ed25519.SeedSize]byte) (*Identity, error) {
	if err := checkMemberName(name); err != nil {
		return nil, err
	}
	key, err := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed[:]))
	if err != nil {
		return nil, err
	}
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	return &Identity{name: name, id: id, seed: &seed, key: key}, nil
}

type identityFile struct {
	Version int64  `toml:"version"`
	Name    string `toml:"name"`
	ID      string `toml:"id"`
	Seed    string `toml:"seed"`
}

// ParseIdentity reads what [Identity.Marshal] wrote.
func ParseIdentity(data []byte) (*Identity, error) {
	file, err := textfile.Parse[identityFile](data, textfile.Format{Kind: "identity file", Version: fileVersion})
	if err != nil {
		return nil, err
	}
	var seed [ed25519.SeedSize]byte
	if err := decodeHex(seed[:], "seed", file.Seed); err != nil {
		return nil, err
	}
	id, err := identityFromSeed(file.Name, seed)
	if err != nil {
		return nil, err
	}
	if id.id.String() != file.ID {
		return nil, errors.New("the seed does not give the peer ID beside it; the file is damaged, so replace it with a good copy")
	}
	return id, nil
}

// Marshal returns the identity file, which holds the secret key.
func (id *Identity) Marshal() []byte {
	return fmt.Appendf(nil, `# A bcrb identity. Keep it secret.
version = %d
name = "%s"
id = "%s"
seed = "%x"
`, fileVersion, id.name, id.id, id.seed[:])
}

// Name returns the name chosen when the identity was made.
func (id *Identity) Name() string { return id.name }

// ID returns the identity's peer ID.
func (id *Identity) ID() peer.ID { return id.id }

// PrivKey returns the secret key, for building a libp2p host.
func (id *Identity) PrivKey() crypto.PrivKey { return id.key }

// Format prints the name and the peer ID for every fmt verb, and never prints the key.
func (id Identity) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "identity of %s (%s)", id.name, id.id)
}
