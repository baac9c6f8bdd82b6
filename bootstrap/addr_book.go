package bootstrap

import (
	"bufio"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

const addrBookHeader = "bcrb addresses 1\n"

// addrBook is the address book of one epoch. It holds each member's latest address record, and keeps a copy
// on disk. That copy is only a convenience, so errors in reading or writing it are logged and otherwise
// ignored.
type addrBook struct {
	group   *keys.Group
	path    string
	changed task.Signal

	mu      sync.Mutex
	records []record
	updates []*rate.Limiter
	unsaved bool
}

func openAddrBook(group *keys.Group, path string) *addrBook {
	b := &addrBook{group: group, path: path, changed: task.NewSignal(), records: make([]record, group.Size())}
	for range b.records {
		b.updates = append(b.updates, rate.NewLimiter(rate.Every(recordInterval), burst))
	}
	if path == "" {
		return b
	}
	f, err := os.Open(path)
	if err == nil {
		defer f.Close()
		err = b.load(bufio.NewReader(f))
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warnw("cannot read all remembered addresses; they will be learned again", "file", path, "err", err)
	}
	return b
}

func (b *addrBook) load(r io.Reader) error {
	header := make([]byte, len(addrBookHeader))
	if _, err := io.ReadFull(r, header); err != nil || string(header) != addrBookHeader {
		return errors.New("not an address file of version 1")
	}
	return readRecords(r, len(b.records), func(data []byte) error {
		rec, err := parseRecord(b.group, data)
		if err == nil {
			b.records[rec.member] = rec
		}
		return err
	})
}

func (b *addrBook) get(member int) record {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.records[member]
}

// put stores r, and reports whether it did. It refuses r if the book has a record of that member that is at
// least as new, or if the member has exceeded its rate of updates.
func (b *addrBook) put(r record) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.records[r.member]
	if r.serial <= old.serial || !b.updates[r.member].Allow() {
		return false
	}
	b.records[r.member] = r
	if r.relay != old.relay || !sameAddrs(r.addrs, old.addrs) {
		b.unsaved = true
		b.changed.Raise()
	}
	return true
}

// serials returns the serial of each member's record, or 0 if there is no record.
func (b *addrBook) serials() []uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	serials := make([]uint64, len(b.records))
	for i, r := range b.records {
		serials[i] = r.serial
	}
	return serials
}

// appendNewer appends the records that are newer than the given serials.
func (b *addrBook) appendNewer(dst []byte, serials []uint64) []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	for i, r := range b.records {
		if r.serial > serials[i] {
			dst = appendSized(dst, r.signed)
		}
	}
	return dst
}

func (b *addrBook) keepSaved(ctx context.Context) {
	for {
		select {
		case <-b.changed:
			b.save()
		case <-ctx.Done():
			return
		}
		select {
		case <-time.After(saveInterval):
		case <-ctx.Done():
			return
		}
	}
}

// save writes the file if an address has changed. Calls must not overlap.
func (b *addrBook) save() {
	if !b.setUnsaved(false) || b.path == "" {
		return
	}
	data := b.appendNewer([]byte(addrBookHeader), make([]uint64, b.group.Size()))
	if err := home.WriteFile(b.path, data, 0o600); err != nil {
		b.setUnsaved(true)
		log.Warnw("cannot remember the members' addresses", "err", err)
	}
}

func (b *addrBook) setUnsaved(unsaved bool) (was bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	was, b.unsaved = b.unsaved, unsaved
	return was
}
