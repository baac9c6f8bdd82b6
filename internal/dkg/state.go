package dkg

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/bcrb-net/bcrb/keys"
)

const (
	stateMagic   = "bcrb ceremony "
	stateHeading = stateMagic + "1\n"
)

// state is everything that a member stores during a ceremony. It leaves out the deals and signatures that we
// have received, because their senders repeat them on every connection.
type state struct {
	seed   [32]byte // determines our deals
	signed *deal    // the sum of all deals; saved before we send our signature
}

func statePrefix(g *keys.Group, self int) []byte {
	id := g.ID()
	return slices.Concat([]byte(stateHeading), id[:], []byte{byte(self)})
}

func (s state) marshal(g *keys.Group, self int) []byte {
	data := append(statePrefix(g, self), s.seed[:]...)
	if s.signed != nil {
		data = append(data, s.signed.encode()...)
	}
	sum := sha256.Sum256(data)
	return append(data, sum[:]...)
}

func parseState(data []byte, g *keys.Group, self int) (state, error) {
	damaged := errors.New("it is damaged")
	end := len(data) - sha256.Size
	switch {
	case end < len(stateHeading) || !bytes.HasPrefix(data, []byte(stateMagic)):
		return state{}, damaged
	case !bytes.HasPrefix(data, []byte(stateHeading)):
		return state{}, errors.New("another version of bcrb wrote it")
	case sha256.Sum256(data[:end]) != [sha256.Size]byte(data[end:]):
		return state{}, damaged
	}
	rest, ok := bytes.CutPrefix(data[:end], statePrefix(g, self))
	if !ok {
		return state{}, errors.New("it belongs to another group or member")
	}
	var s state
	if copy(s.seed[:], rest) < len(s.seed) {
		return state{}, damaged
	}
	rest = rest[len(s.seed):]
	if len(rest) > 0 {
		sum, err := openDeal(rest, g.Threshold(), self)
		if err != nil {
			return state{}, damaged
		}
		s.signed = &sum
	}
	return s, nil
}
