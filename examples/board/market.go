package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p"
	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A market is a whole group in one process. In a real deployment, each trader would be a process of its own,
// and would make only its own home, host and node.
type market []*Trader

// open gives each name an identity, a home under dir and a host, and then holds
// the key ceremony. The caller closes the market, even after an error.
func (m *market) open(ctx context.Context, dir string, names ...string) error {
	var members []keys.Member
	for _, name := range names {
		member, err := m.add(filepath.Join(dir, name), name)
		if err != nil {
			return err
		}
		members = append(members, member)
	}
	groupFile := filepath.Join(dir, "group.toml")
	if _, err := node.CreateGroup(groupFile, "board", members...); err != nil {
		return err
	}

	// The ceremony needs every member, and Open waits for it. So call Open for all members at once.
	ceremony, ctx := errgroup.WithContext(ctx)
	for i, t := range *m {
		ceremony.Go(func() (err error) {
			t.node, err = node.Open(ctx, filepath.Join(dir, names[i]), node.WithHost(t.host), node.WithJoin(groupFile))
			if err == nil {
				t.host.SetStreamHandler(viewProtocol, t.serveView)
			}
			return err
		})
	}
	return ceremony.Wait()
}

// add makes a trader's home and libp2p host. The host must use the home's identity key.
func (m *market) add(home, name string) (keys.Member, error) {
	member, err := node.Init(home, name)
	if err != nil {
		return keys.Member{}, err
	}
	text, err := os.ReadFile(filepath.Join(home, "identity.key"))
	if err != nil {
		return keys.Member{}, err
	}
	identity, err := keys.ParseIdentity(text)
	if err != nil {
		return keys.Member{}, err
	}
	h, err := libp2p.New(libp2p.Identity(identity.PrivKey()), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))
	if err != nil {
		return keys.Member{}, err
	}
	*m = append(*m, &Trader{host: h})
	member.Addrs = h.Addrs()
	return member, nil
}

// close closes each node and then its host. A node does not close a host that it was given.
func (m *market) close() error {
	var errs []error
	for _, t := range *m {
		if t.node != nil {
			errs = append(errs, t.node.Close())
		}
		errs = append(errs, t.host.Close())
	}
	return errors.Join(errs...)
}
