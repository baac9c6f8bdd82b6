package history

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/epoch/merge"
)

var errWrongCiphertext = errors.New("the ciphertext is not the one that was listed")

// A channel is the copier's end of one stream to a member. The stream is opened when it is needed, and again
// after a failure. Only one goroutine uses a channel at a time.
type channel struct {
	cfg    *Config
	member peer.ID
	number byte

	stream network.Stream // or nil
	due    int            // how many more bytes must arrive before the deadline is extended
}

func (l *channel) open(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	if err := l.cfg.Reach(ctx, l.member); err != nil {
		return err
	}
	stream, err := l.cfg.Host.NewStream(network.WithNoDial(ctx, "reached already"), l.member, ProtocolID(l.cfg.First))
	l.stream = stream
	return err
}

func (l *channel) close() {
	if l.stream != nil {
		_ = l.stream.Reset()
		l.stream = nil
	}
}

// exchange sends a request, and calls read to read the whole answer.
func (l *channel) exchange(ctx context.Context, request []byte, read func(io.Reader) error) error {
	fresh := l.stream == nil
	if fresh {
		if err := l.open(ctx); err != nil {
			return err
		}
	}
	stream := l.stream
	disarm := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	l.extendDeadline()
	w := bufio.NewWriter(stream) // keeps the first write error, which Flush returns
	if fresh {
		_, _ = w.Write([]byte{version, l.number})
	}
	_ = writeRecord(w, request)
	err := w.Flush()
	if err == nil {
		err = read(bufio.NewReaderSize(l, bufferBytes))
	}
	if !disarm() || err != nil {
		l.close()
	}
	return err
}

func (l *channel) extendDeadline() {
	l.due = pieceBytes
	_ = l.stream.SetDeadline(time.Now().Add(readTimeout))
}

func (l *channel) Read(p []byte) (int, error) {
	n, err := l.stream.Read(p)
	l.due -= n
	if l.due <= 0 {
		l.extendDeadline()
	}
	return n, err
}

// list asks the member for one page of its lists of batches for each request. If the member fails partway, list
// returns the pages that arrived before the error.
func (l *channel) list(ctx context.Context, requests []merge.Request) (pages []merge.Page, err error) {
	err = l.exchange(ctx, encodeRequests(requests), func(r io.Reader) error {
		for _, q := range requests {
			page, err := readPage(r, q)
			if err != nil {
				return err
			}
			pages = append(pages, page)
		}
		return nil
	})
	return pages, err
}

// fetch requests the batches' ciphertexts. The answers are in the order of the batches, but may stop before the
// last batch. They are valid even if fetch also returns an error. Every ciphertext that it returns has the listed
// digest.
func (l *channel) fetch(ctx context.Context, batches []*wantedBatch) (answers []answer, err error) {
	locations := make([]location, len(batches))
	for i, b := range batches {
		locations[i] = location{author: b.author, epoch: b.entry.Epoch, slot: b.entry.Slot}
	}
	err = l.exchange(ctx, encodeLocations(locations), func(r io.Reader) error {
		for got := 0; got < runBytes && len(answers) < len(batches); {
			a, err := readAnswer(r)
			if err != nil {
				return err
			}
			if a.data != nil && sha256.Sum256(a.data) != batches[len(answers)].entry.Digest {
				return errWrongCiphertext
			}
			answers, got = append(answers, a), got+len(a.data)
		}
		return nil
	})
	return answers, err
}
