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

// Init is the first of three steps in forming a group, before [CreateGroup] and [WithJoin]. It makes a home
// in dir, with a new identity key and a config.toml that only explains the settings.
//
// The returned member holds no secret. Pass it, or its [keys.Member.Lines], to whoever calls CreateGroup.
// addrs are the addresses at which others can dial this member. It is enough if one member of the group has
// an address.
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
	if err := home.CheckNotReplica(dir); err != nil {
		return keys.Member{}, err
	}
	// Check the name and the addresses as a group would, before the identity is written. An identity is never
	// replaced.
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

// identityExists returns the error for a home that already has an identity. The error includes the member
// line, with the member's name, peer ID and address, because the user may have run init again only to see that
// line.
func identityExists(dir string) error {
	member, err := home.ReadMember(dir)
	if err != nil {
		return fmt.Errorf("%s: %w, and an identity is never replaced; choose another home", filepath.Join(dir, home.IdentityFile), fs.ErrExist)
	}
	return fmt.Errorf("%s: %w, and an identity is never replaced; choose another home, or go on as %s",
		filepath.Join(dir, home.IdentityFile), fs.ErrExist, strings.Join(member.Lines(), " "))
}

// CreateGroup is the second step in forming a group. One member calls it to write the group file, and hands
// that file to the others. The file holds no secret.
//
// Each call makes a different group, even with the same members. So CreateGroup never replaces a file: if
// file exists, the error is [fs.ErrExist].
func CreateGroup(file, name string, members ...keys.Member) (*keys.Group, error) {
	return CreateGroupWithOrder(file, name, keys.CausalOrder, members...)
}

// CreateGroupWithOrder is like [CreateGroup], which makes a group with [keys.CausalOrder], but the group has the
// given order.
func CreateGroupWithOrder(file, name string, order keys.Order, members ...keys.Member) (*keys.Group, error) {
	g, err := keys.NewGroupWithOrder(name, members, order)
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

// WithJoin is the third step in forming a group. It makes [Open] hold the key ceremony with all other members
// in the group file, unless the ceremony is already done. Open waits for those members until its context
// ends. The next Open with this option then resumes the ceremony.
//
// Near the end of the ceremony, each member signs the new group key. Until this member has signed, you may
// give Open the file of another group instead. After that, Open refuses the file of any other group. Open also
// refuses a file that lists the home's identity under another name. If you edit addresses in groupFile, Open
// copies the edits to the home's own group file.
//
// A newcomer passes the file of the proposal that adds it; see [Node.Successor]. Open then also waits until
// the proposal's epoch has started, or fails with [ErrProposalLost]. The newcomer copies the history
// afterwards, in the background.
//
// A program may keep this option at every later start, even after the members have changed. Open ignores the
// file of an earlier epoch of the same group.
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

// WithJoinProgress makes [Open] call report during a key ceremony: when the ceremony starts, as it makes
// progress (at most once a second), and when it succeeds. All calls are made before Open returns.
func WithJoinProgress(report func(JoinProgress)) Option {
	return func(s *settings) error {
		s.join.progress = report
		return nil
	}
}
