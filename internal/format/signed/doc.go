// Package signed has the two statements that members sign for outsiders: [Messages] and [Succession]. A
// statement is a few lines of text, and a note is a statement with its signatures. docs/formats.md gives the
// exact bytes.
//
// Members use this package to make notes. It can check a note's form and signatures, but whom to trust is the
// business of package proof.
package signed

import (
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// MaxNumber is the largest number in a statement. JavaScript cannot hold every larger one exactly.
	MaxNumber = 1<<53 - 1
	// MaxNoteSize is the size of the largest note, in bytes.
	MaxNoteSize = 1 << 20
	// maxSignatures is the most that golang.org/x/mod/sumdb/note accepts. No epoch needs more than 43.
	maxSignatures = 100
)

// The first lines of the statements. Nothing else that an identity key signs may begin like this.
const (
	messagesHeading   = "bcrb/1 messages\n"
	successionHeading = "bcrb/1 succession\n"
)

var errMalformed = errors.New("the statement is not in a form that this release knows")

// A Statement is a [Messages] or a [Succession].
type Statement interface {
	// Text returns the bytes that are signed.
	Text() string
}

// Seqs gives a seq for each sender. A sender that is left out counts as 0.
type Seqs = map[peer.ID]uint64
