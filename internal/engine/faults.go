package engine

import (
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A faultBook counts what each member has been caught at since the node started. It
// is not stored, or a faulty member could make us write at will.
type faultBook []memberFaults

type memberFaults struct {
	name    string
	count   atomic.Uint64
	last    atomic.Pointer[protocol.Fault]
	fresh   atomic.Bool // there has been one since its log was last slowed
	logging rate.Sometimes
}

func newFaultBook(group *keys.Group) faultBook {
	book := make(faultBook, group.Size())
	for member := range book {
		book[member].name = group.Member(member).Name
		book[member].logging.Interval = faultLogEvery
	}
	return book
}

func (book faultBook) record(member int, fault protocol.Fault) {
	m := &book[member]
	m.last.Store(&fault)
	m.fresh.Store(true)
	count := m.count.Add(1)
	m.logging.Do(func() { log.Warnw("member misbehaved", "member", m.name, "fault", fault, "total", count) })
}
