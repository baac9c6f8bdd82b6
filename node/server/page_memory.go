package server

import (
	"fmt"
	"sync"
	"time"
	"unsafe"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/proof"
)

const (
	// pageBudget limits the pages and proofs that are being written to the clients of one endpoint. The largest
	// of either takes 24 MiB.
	pageBudget = 64 << 20
	// pageStall is how long all of a page's clients may take no data, while another page needs its memory.
	pageStall = time.Second
)

// pageMemory bounds what slow clients can pin. A plain stream drops its plaintext before each write, and decrypts
// it again. A page cannot be had again so cheaply, so it stays in memory until it is written.
//
// Streams that send the same page share one copy. If a new page does not fit, the clients of stalled pages are
// cut off. If that is not enough, the new page is refused, so the clients that do make progress can finish.
type pageMemory struct {
	mu    sync.Mutex
	free  int
	pages map[string]*sharedPage // by statement
}

func newPageMemory(budget int) *pageMemory {
	return &pageMemory{free: budget, pages: map[string]*sharedPage{}}
}

type sharedPage struct {
	messages []proof.Message
	size     int
	holders  map[*pageHold]bool
	written  time.Time // when a holder last finished a write
}

// A pageHold is one client's use of a page.
type pageHold struct {
	messages []proof.Message

	memory    *pageMemory
	statement string
	page      *sharedPage // nil for a page that is too small to count
	cut       func()
	part      *pageHold // the same use, counted in the allowance of the client's token; nil on the socket
}

func sizeOf(messages []proof.Message) int {
	size := len(messages) * int(unsafe.Sizeof(proof.Message{}))
	for i := range messages {
		size += len(messages[i].Data)
	}
	return size
}

// hold counts size bytes against the budget, until release is called. The caller must then use the hold's
// messages, and not its own. cut may be called before release, and must make the caller's writes fail.
func (m *pageMemory) hold(statement string, size int, messages []proof.Message, cut func()) (*pageHold, error) {
	h := &pageHold{messages: messages, memory: m, statement: statement, cut: cut}
	if size <= smallBuffer { // every stream may hold that much anyway
		return h, nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if h.page = m.pages[statement]; h.page == nil {
		if m.cutStalled(size); size > m.free {
			return nil, fmt.Errorf("%w: the memory for pages and proofs, or this token's half of it, is in use; try again", api.ErrBusy)
		}
		h.page = &sharedPage{messages: messages, size: size, holders: map[*pageHold]bool{}}
		m.pages[statement], m.free = h.page, m.free-size
	}
	h.page.holders[h], h.page.written, h.messages = true, time.Now(), h.page.messages
	return h, nil
}

// cutStalled cuts off the clients of stalled pages, until size bytes are free or no such page is left.
func (m *pageMemory) cutStalled(size int) {
	for statement, page := range m.pages {
		if size > m.free && time.Since(page.written) >= pageStall {
			for h := range page.holders {
				h.cut()
			}
			m.remove(statement, page)
		}
	}
}

func (m *pageMemory) remove(statement string, page *sharedPage) {
	if m.pages[statement] == page {
		delete(m.pages, statement)
		m.free += page.size
	}
}

// wrote records that the client has taken some data.
func (h *pageHold) wrote() {
	if h != nil && h.page != nil {
		h.part.wrote()
		h.memory.mu.Lock()
		defer h.memory.mu.Unlock()
		h.page.written = time.Now()
	}
}

func (h *pageHold) release() {
	if h != nil && h.page != nil {
		h.part.release()
		h.memory.mu.Lock()
		defer h.memory.mu.Unlock()
		if delete(h.page.holders, h); len(h.page.holders) == 0 {
			h.memory.remove(h.statement, h.page)
		}
	}
}
