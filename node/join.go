package node

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// Init is the first step in forming a group: it makes a home in dir with a new
// identity, and a config.toml that only explains the settings. The result holds no
// secret; pass it, or its [keys.Member.Lines], to whoever calls [CreateGroup]. The
// addresses are where others can dial this member, and one member of the group
// that has any is enough.
//
// If dir already has an identity, the error is [fs.ErrExist].
func Init(dir, name string, addrs ...multiaddr.Multiaddr) (keys.Member, error) {
	id, err := keys.NewIdentity(name)
	if err != nil {
		return keys.Member{}, err
	}
	return initHome(dir, id, addrs)
}

// InitWithKey is [Init] for an application that already has an Ed25519 libp2p key. The
// member gets that key's peer ID, so the application's host can be given to [WithHost].
// The home keeps a copy of the key.
func InitWithKey(dir, name string, key crypto.PrivKey, addrs ...multiaddr.Multiaddr) (keys.Member, error) {
	id, err := keys.IdentityFromKey(name, key)
	if err != nil {
		return keys.Member{}, err
	}
	return initHome(dir, id, addrs)
}

func initHome(dir string, id *keys.Identity, addrs []multiaddr.Multiaddr) (keys.Member, error) {
	// What a group would refuse is better refused before the identity exists.
	alone, err := keys.NewGroup(id.Name(), []keys.Member{{Name: id.Name(), ID: id.ID(), Addrs: addrs}})
	if err != nil {
		return keys.Member{}, err
	}
	err = home.CreateFile(filepath.Join(dir, home.IdentityFile), id.Marshal(), 0o600)
	if errors.Is(err, fs.ErrExist) {
		return keys.Member{}, identityExists(dir)
	}
	if err != nil {
		return keys.Member{}, err
	}
	member := alone.Member(0)
	if err := errors.Join(home.WriteMember(dir, member), home.CreateConfig(dir)); err != nil {
		return keys.Member{}, err
	}
	return member, nil
}

// identityExists repeats the member's line, which may be all that the user is after.
func identityExists(dir string) error {
	member, err := home.ReadMember(dir)
	if err != nil {
		return fmt.Errorf("%s: %w, and an identity is never replaced; choose another home", filepath.Join(dir, home.IdentityFile), fs.ErrExist)
	}
	return fmt.Errorf("%s: %w, and an identity is never replaced; choose another home, or go on as %s",
		filepath.Join(dir, home.IdentityFile), fs.ErrExist, strings.Join(member.Lines(), " "))
}

// CreateGroup is the second step: one member writes the group file, and hands
// it to the others. It holds no secret. Each call makes a different group, even
// of the same members, so if file exists the error is [fs.ErrExist].
func CreateGroup(file, name string, members ...keys.Member) (*keys.Group, error) {
	g, err := keys.NewGroup(name, members)
	if err != nil {
		return nil, err
	}
	err = home.CreateFile(file, g.Marshal(), 0o644)
	if errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s: %w, and a new one would make a different group; choose another name, or remove it first", file, fs.ErrExist)
	}
	if err != nil {
		return nil, err
	}
	return g, nil
}

// WithJoin is the third step: [Open] first holds the key ceremony with all
// other members of the group in the file, unless that is done. It waits for
// them until its context ends, and the next Open with this option resumes.
//
// A home may change to another group file until it has signed a group's key.
// After that, it refuses the file. It also refuses one that lists its identity
// under another name. Addresses edited in the file are kept in the home.
//
// With a file from [Node.Successor] that adds this member, Open also waits until that
// epoch has started, or fails with [ErrProposalLost]. The history is copied afterwards.
// A member may go on passing the file of any earlier epoch.
func WithJoin(groupFile string) Option {
	return func(s *settings) error {
		g, err := readGroupFile(groupFile)
		s.join.file, s.join.offered = groupFile, g
		return err
	}
}

func readGroupFile(path string) (*keys.Group, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the group file: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, textfile.MaxSize+1))
	if err != nil {
		return nil, fmt.Errorf("read the group file: %w", err)
	}
	g, err := keys.ParseGroup(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return g, nil
}

// JoinProgress says how far the key ceremony has come, and whom it waits for.
// Its String method gives that as text for a terminal.
type JoinProgress = bootstrap.CeremonyProgress

// WithJoinProgress has [Open] call report, before it returns: as a ceremony
// starts, at most once a second when there is news, and as it succeeds.
func WithJoinProgress(report func(JoinProgress)) Option {
	return func(s *settings) error {
		s.join.progress = report
		return nil
	}
}
