package lend

import (
	"context"
	"errors"
	"testing"
)

const batchSize = 2 * smallSize

// open returns a loan for a batch whose first byte is its key, and counts the loads.
func open(c *Cache, key byte, loads *int) *Loan {
	l := c.NewLoan()
	l.Open(uint64(key), batchSize, func() ([]byte, error) {
		*loads++
		plaintext := make([]byte, batchSize)
		plaintext[0] = key
		return plaintext, nil
	})
	return l
}

// read fetches the loan's plaintext, checks it, and lets go of it.
func read(t *testing.T, l *Loan, key byte) {
	t.Helper()
	if plaintext, err := l.Plaintext(t.Context()); err != nil || plaintext[0] != key {
		t.Fatalf("batch %d came as another, or with %v", key, err)
	}
	_ = l.Wait(func() error { return nil })
}

func TestReadersShareOnePlaintextWithinTheBudget(t *testing.T) {
	c, loads := NewCache(2*batchSize), 0
	keys := []byte{1, 1, 2, 1, 3, 1}
	var loans []*Loan
	for _, key := range keys {
		loans = append(loans, open(c, key, &loads))
		read(t, loans[len(loans)-1], key)
	}
	if loads != 3 || c.size != 2*batchSize {
		t.Fatalf("three batches took %d loads, and %d bytes are kept", loads, c.size)
	}
	if read(t, loans[2], 2); loads != 4 {
		t.Errorf("the batch that was used least recently was not the one dropped")
	}
	for _, l := range loans {
		l.Close()
	}
	if c.size != 0 || len(c.entries) != 0 {
		t.Errorf("with no reader, %d bytes and %d entries are kept", c.size, len(c.entries))
	}
}

func TestAFastReaderDoesNotQueueBehindOthers(t *testing.T) {
	c, loads := NewCache(batchSize), 0
	fast := open(c, 1, &loads)
	fast.speed = fastReaders
	c.loadSlots[newReaders] <- struct{}{}
	c.loadSlots[slowReaders] <- struct{}{}
	read(t, fast, 1)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := open(c, 2, &loads).Plaintext(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("a new reader that gave up in its queue got %v", err)
	}
}
