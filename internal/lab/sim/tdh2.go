package sim

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	grammar "github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A group has dealt keys. They differ from one process to the next, which changes
// no run: nothing in the rules depends on the value of a digest or a share.
type group struct {
	*keys.Group
	ids   []*keys.Identity // by member, as are the rest
	rings func() []*keys.Keyring
	ring  func(member int) *keys.Keyring // a fresh one, which suspects nobody
}

var groups sync.Map // by size; shared by all runs

func dealtGroup(n int) *group {
	g, ok := groups.Load(n)
	if !ok {
		g, _ = groups.LoadOrStore(n, newGroup(n))
	}
	return g.(*group)
}

func newGroup(n int) *group {
	ids, members := make([]*keys.Identity, n), make([]keys.Member, n)
	for i := range ids {
		id, err := keys.NewIdentity(fmt.Sprint("member", i))
		must(err)
		ids[i], members[i] = id, keys.Member{Name: id.Name(), ID: id.ID()}
	}
	public, err := keys.NewGroup("simulation", members)
	must(err)
	g := &group{Group: public, ids: make([]*keys.Identity, n)}
	for _, id := range ids {
		member, _ := g.Number(id.ID())
		g.ids[member] = id
	}
	cert, shares, err := keys.Deal(g.Group, g.ids)
	must(err)
	g.ring = func(member int) *keys.Keyring {
		ring, err := keys.NewKeyring(g.ids[member], g.Group, cert, shares[member])
		must(err)
		return ring
	}
	g.rings = sync.OnceValue(func() (rings []*keys.Keyring) {
		for member := range n {
			rings = append(rings, g.ring(member))
		}
		return rings
	})
	return g
}

// tdh2 is the real cipher.
type tdh2 struct{ *group }

func (c tdh2) seal(b *batch) {
	buf := make([]byte, keys.SealPrefix)
	if b.form != unparsable {
		buf = grammar.Version(c.Protocol()).AppendHeader(buf, grammar.Header{Runs: grammar.Runs{{Messages: 1}}})
		buf = grammar.Append(buf, []byte(b.text))
	}
	data := c.rings()[b.slot.Sender].Seal(b.slot.Number, slices.Clone(buf)).Data
	switch b.form {
	case unproven:
		data[0] ^= 1
	case twoFaced:
		data = sealTwoFaced(c.ID(), b.slot, buf)
	}
	b.sealed.Data = data
}

func (c tdh2) check(b *batch, s protocol.Slot) bool {
	checked, err := c.rings()[0].Check(s.Sender, s.Number, b.sealed.Data)
	b.digest, b.sealed.Digest, b.sealed.Capsule = checked.Digest, checked.Digest, checked.Capsule
	return err == nil
}

func (c tdh2) share(member int, b *batch) protocol.Share {
	if !b.valid {
		return protocol.Share{} // only an adversary would ask
	}
	share, err := c.rings()[member].Share(b.sealed.Capsule)
	must(err)
	return protocol.Share(share)
}

func (c tdh2) aim(b *batch, liar int, others []int) protocol.Share {
	shares := make([]protocol.MemberShare, len(others))
	for i, member := range others {
		shares[i] = protocol.MemberShare{Member: member, Share: c.share(member, b)}
	}
	return aimShare(liar, shares)
}

func (c tdh2) opener(member int) opener { return keyring{c.ring(member)} }

type keyring struct{ *keys.Keyring }

func (k keyring) open(b *batch, shares []protocol.MemberShare) (text string, bad []int, ok bool) {
	given := make([]keys.MemberShare, len(shares))
	for i, s := range shares {
		given[i] = keys.MemberShare{Member: s.Member, Share: keys.DecryptionShare(s.Share)}
	}
	opened, err := k.Open(b.sealed, given, nil)
	if errors.Is(err, keys.ErrTooFewShares) || errors.Is(err, keys.ErrGarbage) {
		return "", opened.Bad, errors.Is(err, keys.ErrGarbage)
	}
	must(err)
	version := grammar.Version(k.Group().Protocol())
	if _, err := version.Count(opened.Plaintext); err == nil {
		for _, message := range version.Messages(opened.Plaintext) {
			text += string(message)
		}
	}
	return text, opened.Bad, true
}
