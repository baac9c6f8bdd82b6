package home

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/keys"
)

// Testnet creates a new group with the homes dir/node1 … dir/nodeN, ready to run, and returns their paths.
// The group key is made by keys.Deal, without a ceremony. Home i listens on 127.0.0.1, TCP port basePort+i−1.
// If basePort is 0, each listens on any free port, and the group file has no addresses.
func Testnet(dir string, n, basePort int) (homes []string, err error) {
	return TestnetWithOrder(dir, n, basePort, keys.CausalOrder)
}

// TestnetWithOrder is like [Testnet], but makes a group with the given order.
func TestnetWithOrder(dir string, n, basePort int, order keys.Order) (homes []string, err error) {
	if n < 1 || n > keys.MaxMembers {
		return nil, fmt.Errorf("a group has 1 to %d members, not %d", keys.MaxMembers, n)
	}
	if highest := math.MaxUint16 - n + 1; basePort < 0 || basePort > highest {
		return nil, fmt.Errorf("base port %d is out of range; for %d nodes choose one from 1 to %d", basePort, n, highest)
	}
	ids := make([]*keys.Identity, n)
	members := make([]keys.Member, n)
	configs := make([]Config, n)
	for i := range n {
		name := fmt.Sprintf("node%d", i+1)
		homes = append(homes, filepath.Join(dir, name))
		if err := checkUnused(homes[i]); err != nil {
			return nil, err
		}
		if ids[i], err = keys.NewIdentity(name); err != nil {
			return nil, err
		}
		members[i], configs[i].Listen = keys.Member{Name: name, ID: ids[i].ID()}, loopback(0)
		if basePort != 0 {
			members[i].Addrs, configs[i].Listen = loopback(basePort+i), loopback(basePort+i)
		}
	}
	g, err := keys.NewGroupWithOrder("testnet", members, order)
	if err != nil {
		return nil, err
	}
	cert, shares, err := keys.Deal(g, ids)
	if err != nil {
		return nil, err
	}
	for i, home := range homes {
		if err := create(home, ids[i], g, cert, shares[i], configs[i]); err != nil {
			return nil, err
		}
	}
	return homes, nil
}

func loopback(port int) []multiaddr.Multiaddr {
	return []multiaddr.Multiaddr{multiaddr.StringCast(fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", port))}
}

func checkUnused(home string) error {
	entries, err := os.ReadDir(home)
	if len(entries) > 0 {
		return fmt.Errorf("%s: %w, and keys are never overwritten; remove it or choose another folder", home, fs.ErrExist)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func create(home string, id *keys.Identity, g *keys.Group, cert *keys.Certificate, share *keys.Share, c Config) error {
	for _, file := range []struct {
		name string
		data []byte
		perm fs.FileMode
	}{
		{IdentityFile, id.Marshal(), 0o600},
		{ConfigFile, c.marshal(), 0o644},
		{GroupFile, g.Marshal(), 0o644},
		{joinLinesFile, marshalLines(joinLinesHeading, g.Members()...), 0o644},
		{ShareFile, share.Marshal(), 0o600},
		{CertificateFile, cert.Marshal(), 0o644},
	} {
		if err := CreateFile(filepath.Join(home, file.name), file.data, file.perm); err != nil {
			return err
		}
	}
	return nil
}
