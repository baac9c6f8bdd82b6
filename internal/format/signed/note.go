package signed

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

// Notes have the format of golang.org/x/mod/sumdb/note, which opens every note that Open accepts. That package
// also accepts repeated and unknown signatures, in any order, so it cannot be the verifier here.
const (
	signaturePrefix = "— "
	keyHashSize     = 4
	algEd25519      = "\x01"
)

// Needed returns f+1: how many of an epoch's members must sign, so that one of them is correct.
func Needed(members int) int { return (members-1)/3 + 1 }

// Join returns the note for a statement's text. members lists the epoch that signs, by member number. Each of
// the signatures must have passed [Verify]. Join keeps only as many as are [Needed].
func Join(text string, members []keys.Member, signatures map[peer.ID]Signature) string {
	note, room := text+"\n", Needed(len(members))
	for _, m := range members {
		if signature, ok := signatures[m.ID]; ok && room > 0 {
			note += signatureLine(m, signature)
			room--
		}
	}
	return note
}

func signatureLine(m keys.Member, signature Signature) string {
	keyHash := sha256.Sum256([]byte(m.Name + "\n" + algEd25519 + strings.TrimPrefix(string(m.ID), peerIDPrefix)))
	return signaturePrefix + m.Name + " " + base64.StdEncoding.EncodeToString(append(keyHash[:keyHashSize], signature[:]...)) + "\n"
}

// TextOf returns a note's statement, and checks nothing but the note's size. It returns "" for what is no note.
func TextOf(note string) string {
	end := strings.Index(note, "\n\n")
	if end < 0 || len(note) > MaxNoteSize {
		return ""
	}
	return note[:end+1]
}

// Open checks that enough members of an epoch have signed a note, and returns those members. Every signature
// must be good, and they must be in the order of members.
func Open(note string, members []keys.Member) (signers []keys.Member, err error) {
	text := TextOf(note)
	if text == "" {
		return nil, errMalformed
	}
	rest := members
	for line := range strings.Lines(note[len(text)+1:]) {
		if len(signers) == maxSignatures {
			return nil, fmt.Errorf("it has more than %d signatures", maxSignatures)
		}
		name, encoded, _ := strings.Cut(strings.TrimPrefix(line, signaturePrefix), " ")
		i := slices.IndexFunc(rest, func(m keys.Member) bool { return m.Name == name })
		if i < 0 {
			return nil, fmt.Errorf("the signature of %.64q is repeated, out of order, or not a member's", name)
		}
		var signature Signature
		if b, _ := base64.StdEncoding.DecodeString(encoded); len(b) > keyHashSize {
			copy(signature[:], b[keyHashSize:])
		}
		if line != signatureLine(rest[i], signature) {
			return nil, errors.New("the signature of " + name + " is malformed")
		}
		if !Verify(rest[i].ID, text, signature) {
			return nil, errors.New("the signature of " + name + " is not good")
		}
		signers, rest = append(signers, rest[i]), rest[i+1:]
	}
	if needed := Needed(len(members)); len(signers) < needed {
		return nil, fmt.Errorf("it has %d of the %d signatures that it needs", len(signers), needed)
	}
	return signers, nil
}
