package change

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

const (
	maxProofs = 2*maxConfirmed + 4 // all approval certificates of an epoch, and a few key certificates
	cacheSize = 16
	// maxFile limits the size of a successor's group file in a notice or in the saved state. With 128
	// members, that leaves each member about 400 bytes of addresses, and the largest notice is still under 8
	// MiB.
	maxFile = 160 << 10
	// maxBlob only ensures that a length fits in an int. A field's length is also checked against the bytes that
	// remain in its record, which is the tighter limit.
	maxBlob = 1 << 30
)

// A Codec encodes, decodes and checks notices and the saved state. All peers exchange the same few group
// files and proofs, so it caches the most recent ones. It is safe for concurrent use.
type Codec struct {
	mu      sync.Mutex
	files   map[*keys.Group][]byte
	checked map[[sha256.Size]byte]Proof
}

func remember[K comparable, V []byte | Proof](cache *map[K]V, key K, value V) {
	if *cache == nil || len(*cache) >= cacheSize {
		*cache = map[K]V{}
	}
	(*cache)[key] = value
}

func (c *Codec) file(g *keys.Group) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.files[g] == nil {
		remember(&c.files, g, fileOf(g))
	}
	return c.files[g]
}

func fileOf(g *keys.Group) []byte { return textfile.FitAddrs(g.Marshal(), maxFile) }

func appendSized(b, data []byte) []byte {
	return append(binary.AppendUvarint(b, uint64(len(data))), data...)
}

func readSized(r *codec.Reader) []byte { return r.Bytes(r.Below(maxBlob)) }

// appendProof appends the encoding of p, whose Certificate may be nil.
func (c *Codec) appendProof(b []byte, p Proof) []byte {
	var certificate []byte
	if p.Certificate != nil {
		certificate = p.Certificate.Marshal()
	}
	body := appendSized(appendSized(nil, c.file(p.Group)), certificate)
	for _, member := range slices.Sorted(maps.Keys(p.Confirmations)) {
		signature := p.Confirmations[member]
		body = append(append(body, byte(member)), signature[:]...)
	}
	return appendSized(b, body)
}

func (c *Codec) readProof(r *codec.Reader) (Proof, error) {
	body := readSized(r)
	hash := sha256.Sum256(body)
	c.mu.Lock()
	p, known := c.checked[hash]
	c.mu.Unlock()
	if known {
		return p, nil
	}
	p, err := parseProof(codec.NewReader(body))
	if err != nil {
		return Proof{}, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	remember(&c.checked, hash, p)
	return p, nil
}

func parseProof(r *codec.Reader) (p Proof, err error) {
	file, certificate := readSized(r), readSized(r)
	if p.Group, err = parseFile(file); err != nil {
		return p, err
	}
	former := p.Group.Predecessor()
	if former == nil {
		return p, errors.New("a successor lacks its former members")
	}
	if len(certificate) == 0 {
		return p, r.Finish()
	}
	if p.Certificate, err = keys.ParseCertificate(certificate, p.Group); err != nil || !r.More() {
		return p, cmp.Or(err, r.Finish())
	}
	p.Confirmations = map[int]Signature{}
	for last := -1; len(p.Confirmations) < former.Threshold(); {
		member, c := r.Below(former.Size()), Confirmation{Successor: p.Group.ID()}
		r.Fill(c.Signature[:])
		if member <= last {
			return p, codec.ErrMalformed
		}
		if err := c.check(former.Member(member)); err != nil {
			return p, err
		}
		p.Confirmations[member], last = c.Signature, member
	}
	return p, r.Finish()
}

// parseFile parses a successor's group file, and drops as many addresses as it takes to bring the file down to
// maxFile bytes. It does not refuse a larger file, for two reasons. Members may hold the same proposal with
// different addresses, so one member's copy may be too large although the proposal is valid. And earlier releases
// send and store all the addresses that they have, even if that makes a file too large for keys.ParseGroup.
func parseFile(file []byte) (*keys.Group, error) {
	if len(file) > textfile.MaxSize {
		file = textfile.FitAddrs(file, maxFile)
	}
	g, err := keys.ParseGroup(file)
	if err != nil {
		return nil, err
	}
	if fitted := fileOf(g); !bytes.Equal(fitted, file) {
		return keys.ParseGroup(fitted)
	}
	return g, nil
}

// EncodeNotice returns a notice as it is sent.
func (c *Codec) EncodeNotice(n Notice) []byte {
	b := codec.AppendBool(binary.AppendUvarint([]byte{byte(n.Role)}, n.Epoch), n.Copying)
	b = codec.AppendBool(append(append(b, n.ID[:]...), n.Awaits[:]...), n.Backs != nil)
	if n.Backs != nil {
		b = c.appendProof(b, Proof{Group: n.Backs})
	}
	b = append(b, byte(len(n.Confirmations)))
	for _, confirmation := range n.Confirmations {
		b = append(append(b, confirmation.Successor[:]...), confirmation.Signature[:]...)
	}
	b = append(b, byte(len(n.Proofs)))
	for _, p := range n.Proofs {
		b = c.appendProof(b, p)
	}
	if n.End == nil {
		return b
	}
	b = append(append(b, n.End.Of[:]...), n.End.Successor[:]...)
	b = codec.AppendBool(codec.AppendBool(b, n.End.Settled), n.End.Former)
	if n.End.Outcome == nil {
		return b
	}
	return n.End.Outcome.Append(b)
}

// DecodeNotice reads a peer's notice, and checks every signature in it.
func (c *Codec) DecodeNotice(from peer.ID, data []byte) (Notice, error) {
	r := codec.NewReader(data)
	n := readPrefix(r)
	if r.Bool() {
		backed, err := c.readProof(r)
		if err != nil {
			return Notice{}, fmt.Errorf("the proposal that it backs: %w", err)
		}
		r.Require(backed.Certificate == nil && backed.follows(n.ID))
		n.Backs = backed.Group
	}
	for range r.Below(maxConfirmed + 2) { // up to maxConfirmed, plus one for the renewal
		var confirmation Confirmation
		r.Fill(confirmation.Successor[:])
		r.Fill(confirmation.Signature[:])
		if err := confirmation.check(keys.Member{Name: "the sender", ID: from}); err != nil {
			return Notice{}, err
		}
		n.Confirmations = append(n.Confirmations, confirmation)
	}
	for range r.Below(maxProofs + 1) {
		p, err := c.readProof(r)
		if err != nil {
			return Notice{}, fmt.Errorf("a successor that it passes on: %w", err)
		}
		r.Require(p.Certificate != nil)
		n.Proofs = append(n.Proofs, p)
	}
	if r.More() {
		n.End = readEnd(r)
	}
	return n, r.Finish()
}

// DecodePrefix decodes only the fields at the start of a notice: the sender's role, its epoch and what it awaits.
// That is all that a machine keeps from a peer that may connect to us, but that we do not dial (see
// Contact.Seek).
func DecodePrefix(start []byte) (Notice, error) {
	r := codec.NewReader(start)
	n := readPrefix(r)
	r.Rest()
	return n, r.Finish()
}

func readPrefix(r *codec.Reader) Notice {
	n := Notice{Role: Role(r.Below(int(roles))), Epoch: r.Uvarint(), Copying: r.Bool()}
	r.Fill(n.ID[:])
	r.Fill(n.Awaits[:])
	return n
}

func readEnd(r *codec.Reader) *End {
	end := new(End)
	r.Fill(end.Of[:])
	r.Fill(end.Successor[:])
	end.Settled, end.Former = r.Bool(), r.Bool()
	if r.More() {
		end.Outcome = membership.Read(r)
	}
	return end
}
