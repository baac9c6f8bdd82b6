package main

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

func newInitCommand() *cobra.Command {
	var (
		name, keyFile string
		addrs         multiaddrsFlag
	)
	cmd := &cobra.Command{
		Use:   "init --name NAME",
		Short: "Make a member's identity",
		Long: `Make a home with a new identity, and print the member's line, once for each
address. The lines hold no secret: send them to whoever runs 'bcrb-node group'
or 'bcrb-node change'. One member of the group with an address is enough.

With --key, the identity is an existing Ed25519 libp2p key, and keeps its peer ID.

An identity is never replaced. In a home that has one, init prints its line again,
with the addresses given now or else those given last, and exits with 1.`,
		Example: `  bcrb-node init --name alice --addr /dns4/alice.example.org/tcp/4001
  bcrb-node init --name bob
  bcrb-node init --name carol --key app/peer.key`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return initHome(cmd, name, keyFile, addrs) },
	}
	addHomeFlag(cmd)
	cmd.Flags().StringVar(&name, "name", "", "the member's `NAME`: letters, digits, '.', '_' and '-'")
	cmd.Flags().Var(&addrs, "addr", "others can dial this member at `MULTIADDR` (repeatable)")
	cmd.Flags().StringVar(&keyFile, "key", "", "adopt the libp2p private key in `FILE`: protobuf, raw or in base64, or Kubo's config; - is standard input")
	return cmd
}

func initHome(cmd *cobra.Command, name, keyFile string, addrs []multiaddr.Multiaddr) error {
	dir, err := homeDir(cmd)
	if err != nil {
		return err
	}
	for _, addr := range addrs {
		if err := checkDialable(addr); err != nil {
			return usageErrorf("--addr %w", err)
		}
	}
	var key crypto.PrivKey
	if cmd.Flags().Changed("key") {
		if key, err = readKeyFile(cmd, keyFile); err != nil {
			return err
		}
	}
	if known, err := home.ReadMember(dir); err == nil && key != nil && !known.ID.MatchesPrivateKey(key) {
		return fmt.Errorf("%s: %w with another key, that of %s (%s), and an identity is never replaced; choose another home",
			filepath.Join(dir, home.IdentityFile), fs.ErrExist, known.Name, known.ID)
	} else if err == nil && (name == "" || name == known.Name) {
		return repeatLines(cmd, dir, known, addrs)
	}
	if name == "" {
		return usageErrorf("give --name, by which the other members will know this one")
	}
	if _, err := keys.NewIdentity(name); err != nil {
		return usageErrorf("--name: %w", err)
	}
	var member keys.Member
	if key == nil {
		member, err = node.Init(dir, name, addrs...)
	} else {
		member, err = node.InitWithKey(dir, name, key, addrs...)
	}
	if err != nil {
		return err
	}
	if err := printLines(cmd, member); err != nil {
		return err
	}
	notef(cmd, "made the identity of %s in %s; send the output to whoever runs 'bcrb-node group' or 'bcrb-node change'", name, dir)
	return nil
}

// repeatLines prints the member lines of an existing home again. The user may need them: if "init > FILE" is
// run a second time, the shell empties FILE before init starts. repeatLines still returns an error, so that
// scripts can tell that no home was made.
func repeatLines(cmd *cobra.Command, dir string, member keys.Member, addrs []multiaddr.Multiaddr) error {
	former := member.Addrs
	if len(addrs) > 0 {
		member.Addrs = addrs
	}
	alone, err := keys.NewGroup(member.Name, []keys.Member{member}) // checks the addresses, and drops repeats
	if err != nil {
		return err
	}
	member = alone.Member(0)
	if err := printLines(cmd, member); err != nil {
		return err
	}
	if !slices.EqualFunc(former, member.Addrs, multiaddr.Multiaddr.Equal) {
		notef(cmd, "the line had %s before; a group file that is already written keeps that until it is edited", describeAddrs(former))
		if err := home.WriteMember(dir, member); err != nil {
			return err
		}
	}
	return fmt.Errorf("%s: %w, and an identity is never replaced; printed the line of %s again",
		filepath.Join(dir, home.IdentityFile), fs.ErrExist, member.Name)
}

func printLines(cmd *cobra.Command, member keys.Member) error {
	_, err := fmt.Fprintln(cmd.OutOrStdout(), strings.Join(member.Lines(), "\n"))
	return err
}

// checkDialable refuses an address that other members could never dial. With such an address, they would wait
// for this member for ever.
func checkDialable(addr multiaddr.Multiaddr) error {
	if err := textfile.CheckTransport(addr); err != nil {
		return err
	}
	var codes []int
	for _, c := range addr {
		codes = append(codes, c.Code())
	}
	hosts := []int{multiaddr.P_IP4, multiaddr.P_IP6, multiaddr.P_DNS, multiaddr.P_DNS4, multiaddr.P_DNS6}
	switch {
	case len(codes) == 0 || !slices.Contains(hosts, codes[0]) ||
		!slices.Equal(codes[1:], []int{multiaddr.P_TCP}) && !slices.Equal(codes[1:], []int{multiaddr.P_UDP, multiaddr.P_QUIC_V1}):
		return fmt.Errorf("%s cannot be dialled; use /ip4/ADDRESS/tcp/PORT or /ip4/ADDRESS/udp/PORT/quic-v1, or the same with /ip6, /dns4 or /dns6", addr)
	case manet.IsIPUnspecified(addr) || addr[1].Value() == "0":
		return fmt.Errorf("%s is only good for listening; give the address and port that others dial, or none", addr)
	}
	return nil
}
