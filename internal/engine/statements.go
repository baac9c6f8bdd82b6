package engine

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/streams"
)

// statements implements [streams.StatementBackend] for an engine. Its methods run on the goroutines of the
// streams.
type statements struct {
	store *store.Epoch
	mail  mailbox
	marks []atomic.Pointer[streams.Mark] // by member
}

func newStatements(s *store.Epoch, mail mailbox, members int) (*statements, error) {
	b := &statements{store: s, mail: mail, marks: make([]atomic.Pointer[streams.Mark], members)}
	for member := range b.marks {
		mark, err := s.Mark(member)
		if err != nil {
			return nil, err
		}
		b.marks[member].Store(&mark)
	}
	return b, nil
}

func (b *statements) Said() ([][]byte, <-chan struct{}) { return b.store.Statements() }
func (b *statements) HeardMark(member int) streams.Mark { return *b.marks[member].Load() }

func (b *statements) Hear(ctx context.Context, member int, encoded [][]byte, mark streams.Mark) error {
	heard := make([]agreement.Statement, len(encoded))
	for i, data := range encoded {
		var err error
		if heard[i], err = agreement.Decode(data, len(b.marks)); err != nil {
			return fmt.Errorf("%w: a statement", wire.ErrMalformed)
		}
	}
	b.marks[member].Store(&mark)
	return b.mail.inputs.postAndWait(ctx, message{event: core.Heard{Member: member, Statements: heard, Mark: mark}})
}
