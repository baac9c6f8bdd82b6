package lend

import (
	"context"
	"time"
	"unicode/utf8"
)

const (
	// smallSize is the size up to which loading a batch, or scanning a payload, is too quick to matter.
	smallSize = 128 << 10
	// fastWrite is the time within which a client must accept a write for its reader to count as fast.
	fastWrite = 100 * time.Millisecond
)

// A Loan is one reader's access to the batch that it is reading. The node opens the loan for each batch, and
// selects each message in turn. The HTTP API's server then reads the selected payload, and must not change
// it. A Loan is not safe for concurrent use.
type Loan struct {
	cache *Cache
	speed queue

	entry      *entry
	size       int
	load       func() ([]byte, error)
	plaintext  []byte // nil while the reader does not hold it
	start, end int    // of the selected payload
}

// NewLoan returns a loan that is not open yet.
func (c *Cache) NewLoan() *Loan { return &Loan{cache: c} }

type loanKey struct{}

// With returns a context that makes Node.Read use l. Node.Read then leaves each Message.Data nil, and selects
// the payload in l instead. The loan travels in a context so that it stays out of the public API.
func With(ctx context.Context, l *Loan) context.Context { return context.WithValue(ctx, loanKey{}, l) }

// From returns the loan in ctx, or nil.
func From(ctx context.Context) *Loan {
	l, _ := ctx.Value(loanKey{}).(*Loan)
	return l
}

// Open points the loan at a batch of about size bytes. The loan calls load whenever it needs the batch's
// plaintext and the cache lacks it. All loans of one cache must use the same key for the same batch.
func (l *Loan) Open(key uint64, size int, load func() ([]byte, error)) {
	l.entry, l.size, l.load = l.cache.open(key), size, load
}

// Close releases the batch that was given to Open.
func (l *Loan) Close() {
	l.cache.close(l.entry)
	l.entry, l.load, l.plaintext = nil, nil, nil
}

// Plaintext returns the whole batch, which the caller must not keep across a [Loan.Wait].
func (l *Loan) Plaintext(ctx context.Context) (_ []byte, err error) {
	if l.plaintext == nil {
		q := l.speed
		if l.size <= smallSize {
			q = smallBatches
		}
		l.plaintext, err = l.cache.get(ctx, l.entry, q, l.load)
	}
	return l.plaintext, err
}

// Select says where in the plaintext the present message's payload lies.
func (l *Loan) Select(start, end int) { l.start, l.end = start, end }

// Payload returns the present message's bytes, which the caller must not keep across a [Loan.Wait].
func (l *Loan) Payload(ctx context.Context) ([]byte, error) {
	plaintext, err := l.Plaintext(ctx)
	if err != nil {
		return nil, err
	}
	return plaintext[l.start:l.end], nil
}

// IsText reports whether the payload that [Loan.Payload] has just returned is valid UTF-8. A large payload is
// scanned only once, and all its readers share the result.
func (l *Loan) IsText() bool {
	payload := l.plaintext[l.start:l.end]
	if len(payload) <= smallSize {
		return utf8.Valid(payload)
	}
	e := l.entry
	e.isTextMu.Lock()
	defer e.isTextMu.Unlock()
	if _, known := e.isText[l.start]; !known {
		if e.isText == nil {
			e.isText = map[int]bool{}
		}
		e.isText[l.start] = utf8.Valid(payload)
	}
	return e.isText[l.start]
}

// Wait lets go of the plaintext and then calls write, which may block for any length of time.
func (l *Loan) Wait(write func() error) error {
	l.plaintext, l.speed = nil, fastReaders
	began := time.Now()
	err := write()
	if time.Since(began) > fastWrite {
		l.speed = slowReaders
	}
	return err
}
