package sim

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"regexp"
	"sync"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
)

// Identities and groups take longer to make than a run takes to play, so all runs share them. They must be
// deterministic, because peer IDs decide the members' numbers, and group IDs break ties.

// maxPooled bounds the pool's memory. Groups beyond it are made anew by each run.
const maxPooled = 30_000

type population struct {
	identities [check.People]*keys.Identity
	persons    map[peer.ID]int
}

var everyone = sync.OnceValue(func() *population {
	all := &population{persons: map[peer.ID]int{}}
	for person := range all.identities {
		name := fmt.Sprint("p", person)
		seed := sha256.Sum256([]byte(name))
		key := mustValue(crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed[:])))
		id := mustValue(peer.IDFromPrivateKey(key))
		file := fmt.Appendf(nil, "version = 1\nname = %q\nid = %q\nseed = \"%x\"\n", name, id.String(), seed)
		all.identities[person], all.persons[id] = mustValue(keys.ParseIdentity(file)), person
	}
	return all
})

func peerID(person int) peer.ID { return everyone().identities[person].ID() }

// A file is a group file, and what follows from it alone.
type file struct {
	group  *keys.Group
	people []int // by member number
	dealt  func() dealt
}

// dealt holds a group's real keys. They differ from one process to the next. That changes no run, because
// nothing in the rules depends on the value of a digest or a share.
type dealt struct {
	certificate *keys.Certificate
	rings       []*keys.Keyring                // by member; shared by all runs
	newRing     func(member int) *keys.Keyring // returns a fresh keyring, which has seen no bad shares
}

type recipe struct {
	follows keys.GroupID
	members set
	salt    int
	order   keys.Order
}

// renewalSalt stands for the salt that Group.Renewal chooses.
const renewalSalt = -1

var (
	poolLock sync.Mutex
	pool     = map[recipe]*file{}
	saltLine = regexp.MustCompile(`(?m)^salt = .*$`)
)

// fileOf returns a successor of parent, or a first epoch if that is nil.
func fileOf(parent *keys.Group, members set, salt int, order keys.Order) *file {
	r := recipe{members: members, salt: salt, order: order}
	if parent != nil {
		r.follows = parent.ID()
	}
	poolLock.Lock()
	f := pool[r]
	poolLock.Unlock()
	if f != nil {
		return f
	}
	f = newFile(r.group(parent))
	poolLock.Lock()
	defer poolLock.Unlock()
	if len(pool) < maxPooled {
		pool[r] = f
	}
	return f
}

func (r recipe) group(parent *keys.Group) *keys.Group {
	if r.salt == renewalSalt {
		return parent.Renewal()
	}
	var members []keys.Member
	for person := range r.members.All {
		members = append(members, keys.Member{Name: everyone().identities[person].Name(), ID: peerID(person)})
	}
	var random *keys.Group
	if parent == nil {
		random = mustValue(keys.NewGroupWithOrder("simulation", members, r.order))
	} else {
		random = mustValue(parent.SuccessorWithOrder(members, r.order))
	}
	return mustValue(keys.ParseGroup(saltLine.ReplaceAll(random.Marshal(), fmt.Appendf(nil, `salt = "%064x"`, r.salt+1))))
}

func newFile(g *keys.Group) *file {
	f := &file{group: g}
	var identities []*keys.Identity
	for _, m := range g.Members() {
		person := everyone().persons[m.ID]
		f.people, identities = append(f.people, person), append(identities, everyone().identities[person])
	}
	f.dealt = sync.OnceValue(func() dealt {
		certificate, shares, err := keys.Deal(g, identities)
		must(err)
		d := dealt{certificate: certificate, newRing: func(member int) *keys.Keyring {
			return mustValue(keys.NewKeyring(identities[member], g, certificate, shares[member]))
		}}
		for member := range shares {
			d.rings = append(d.rings, d.newRing(member))
		}
		return d
	})
	return f
}
