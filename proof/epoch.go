package proof

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/keys"
)

// An Epoch is one list of a group's members. It holds every field that is hashed into the epoch's ID, and no
// addresses. It comes from [NewEpoch] or from JSON, and its ID is always worked out, never taken on trust.
type Epoch struct {
	// Succession is the signed note in which the members of the epoch before name this one. The first epoch
	// of a chain needs none.
	Succession string

	version            uint32
	name               string
	salt               [32]byte
	number             uint64
	id, first, follows keys.GroupID
	members            []keys.Member
}

// NewEpoch returns the epoch of a group file, with the given succession.
func NewEpoch(g *keys.Group, succession string) Epoch {
	e := Epoch{
		Succession: succession, version: uint32(g.Protocol()), name: g.Name(), salt: g.Salt(), number: g.Epoch(),
		id: g.ID(), first: g.FirstID(), follows: g.Follows(), members: g.Members(),
	}
	for i := range e.members {
		e.members[i].Addrs = nil
	}
	return e
}

// ID returns the epoch's ID.
func (e Epoch) ID() keys.GroupID { return e.id }

// FirstID returns the ID of epoch 0, which is the group's lasting ID.
func (e Epoch) FirstID() keys.GroupID { return e.first }

// Number returns the epoch's number, from 0.
func (e Epoch) Number() uint64 { return e.number }

// Protocol returns the epoch's protocol version.
func (e Epoch) Protocol() int { return int(e.version) }

// Name returns the group's name. Anyone can give a group any name.
func (e Epoch) Name() string { return e.name }

// Members returns the members, by number.
func (e Epoch) Members() []keys.Member { return slices.Clone(e.members) }

// Faults returns f, how many of the members may misbehave. A statement needs one signature more.
func (e Epoch) Faults() int { return signed.Needed(len(e.members)) - 1 }

// hash works out the ID as package keys does. It takes any protocol version: every version's ID is hashed in
// this way, and no rule of verifying depends on the version.
func (e Epoch) hash() keys.GroupID {
	short := func(b []byte, s string) []byte { return append(append(b, byte(len(s))), s...) }
	b := binary.BigEndian.AppendUint32(short(nil, "bcrb/1 group id"), e.version)
	b = append(short(b, e.name), e.salt[:]...)
	b = append(binary.BigEndian.AppendUint64(b, e.number), byte(len(e.members)))
	for _, m := range e.members {
		b = short(short(b, m.Name), string(m.ID))
	}
	if e.number > 0 {
		b = append(append(b, e.follows[:]...), e.first[:]...)
	}
	return sha256.Sum256(b)
}

type epochJSON struct {
	Version    uint32       `json:"version"`
	Name       string       `json:"name"`
	Salt       string       `json:"salt"`
	Epoch      uint64       `json:"epoch"`
	First      string       `json:"first,omitempty"`
	Follows    string       `json:"follows,omitempty"`
	Members    []memberJSON `json:"members"`
	Succession string       `json:"succession,omitempty"`
}

type memberJSON struct {
	Name string `json:"name"`
	ID   string `json:"id"`
}

// MarshalJSON returns the epoch in the form that docs/formats.md gives.
func (e Epoch) MarshalJSON() ([]byte, error) { return json.Marshal(e.toJSON()) }

// UnmarshalJSON reads what [Epoch.MarshalJSON] wrote.
func (e *Epoch) UnmarshalJSON(data []byte) (err error) {
	var j epochJSON
	if err = json.Unmarshal(data, &j); err == nil {
		*e, err = j.parse()
	}
	return err
}

func (e Epoch) toJSON() epochJSON {
	j := epochJSON{Version: e.version, Name: e.name, Salt: hex.EncodeToString(e.salt[:]), Epoch: e.number, Succession: e.Succession}
	if e.number > 0 {
		j.First, j.Follows = e.first.String(), e.follows.String()
	}
	for _, m := range e.members {
		j.Members = append(j.Members, memberJSON{m.Name, m.ID.String()})
	}
	return j
}

func (j epochJSON) parse() (Epoch, error) {
	e := Epoch{Succession: j.Succession, version: j.Version, name: j.Name, number: j.Epoch}
	var err error
	switch {
	case j.Version == 0 || j.Epoch > signed.MaxNumber:
		err = errors.New("its version or its number is out of range")
	case j.Name == "" || len(j.Name) > 255 || strings.ContainsFunc(j.Name, unicode.IsControl):
		err = errors.New("the group's name is not valid")
	case !decodeHex(e.salt[:], j.Salt):
		err = errors.New("its salt is not 64 lower-case hexadecimal digits")
	case j.Epoch == 0 && j.First+j.Follows != "":
		err = errors.New("it cannot follow another")
	case j.Epoch > 0 && (!decodeHex(e.first[:], j.First) || !decodeHex(e.follows[:], j.Follows)):
		err = errors.New("first and follows must each be 64 lower-case hexadecimal digits")
	default:
		e.members, err = parseMembers(j.Members)
	}
	if err != nil {
		return Epoch{}, fmt.Errorf("epoch %d: %w", j.Epoch, err)
	}
	if e.id = e.hash(); e.number == 0 {
		e.first = e.id
	}
	return e, nil
}

func parseMembers(list []memberJSON) ([]keys.Member, error) {
	if len(list) == 0 || len(list) > keys.MaxMembers {
		return nil, fmt.Errorf("it must have 1 to %d members", keys.MaxMembers)
	}
	members, taken := make([]keys.Member, len(list)), map[string]bool{}
	for i, m := range list {
		id, ok := signed.ParsePeer(m.ID)
		if !ok || !signed.ValidName(m.Name) {
			return nil, fmt.Errorf("member %.64q has no valid name or peer ID", m.Name)
		}
		// A key that was listed twice would count as two signers.
		if i > 0 && id <= members[i-1].ID || taken[strings.ToLower(m.Name)] {
			return nil, fmt.Errorf("member %s is repeated or out of order", m.Name)
		}
		members[i], taken[strings.ToLower(m.Name)] = keys.Member{Name: m.Name, ID: id}, true
	}
	return members, nil
}

// decodeHex fills dst, and reports whether text is exactly its lower-case hexadecimal.
func decodeHex(dst []byte, text string) bool {
	b, _ := hex.DecodeString(text)
	copy(dst, b)
	return hex.EncodeToString(dst) == text
}
