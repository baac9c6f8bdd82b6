package adversary

import (
	"bufio"
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A stream leads to one correct member. It ends with its context.
type stream struct {
	raw    network.Stream
	reader *bufio.Reader
	peer   int
	ctx    context.Context
	cancel context.CancelFunc
	helper sync.WaitGroup
	pace   func(*stream, []byte) error // if set, it does the sending
}

func (m *Member) attach(raw network.Stream, peer int) *stream {
	s := &stream{raw: raw, reader: bufio.NewReaderSize(raw, 16<<10), peer: peer}
	s.ctx, s.cancel = context.WithCancel(m.ctx)
	s.helper.Go(func() {
		<-s.ctx.Done()
		_ = raw.Reset()
	})
	return s
}

func (s *stream) send(message []byte) error {
	if s.pace != nil {
		return s.pace(s, message)
	}
	_, err := s.raw.Write(message)
	return err
}

// repeat calls step in a loop on another goroutine. When step fails, the stream ends.
func (s *stream) repeat(step func() error) {
	s.helper.Go(func() {
		defer s.cancel()
		for step() == nil {
		}
	})
}

func (s *stream) close() {
	s.cancel()
	s.helper.Wait()
}

// open sends a greeting and a request over a connection that the peer has made.
func (m *Member) open(peer int, id libp2p.ID, request []byte) (*stream, error) {
	raw, err := m.host.NewStream(network.WithNoDial(m.ctx, "never dials"), m.group.Member(peer).ID, id)
	if err != nil {
		return nil, err
	}
	s := m.attach(raw, peer)
	err = s.send(append(m.greeting.Append(nil), request...))
	if err == nil {
		err = wire.ReadReply(s.reader)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (m *Member) openLog(peer int, at wire.Cursor) (*stream, error) {
	return m.open(peer, wire.LogProtocol(m.greeting.Group), at.Append(nil))
}

func (m *Member) handler(handle func(*stream) error) network.StreamHandler {
	return func(raw network.Stream) {
		peer, isMember := m.group.Number(raw.Conn().RemotePeer())
		handled := isMember && m.tasks.Do(func() {
			s := m.attach(raw, peer)
			defer s.close()
			if _, err := wire.ReadGreeting(s.reader); err == nil {
				_ = handle(s) // the peer reconnects if it wants more
			}
		})
		if !handled {
			_ = raw.Reset()
		}
	}
}

func (m *Member) cursor(peer int) wire.Cursor {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cursors[peer]
}

// follow reads a peer's log until the stream breaks.
func (m *Member) follow(peer int) error {
	s, err := m.openLog(peer, m.cursor(peer))
	if err != nil {
		return err
	}
	defer s.close()
	s.repeat(func() error {
		report, rest := m.hooks.report(m.cursor(peer).Position)
		if err := s.send(report); err != nil {
			return err
		}
		return task.Sleep(s.ctx, rest)
	})
	for {
		if err := m.followChunk(s); err != nil {
			return err
		}
	}
}

func (m *Member) followChunk(s *stream) error {
	header, err := wire.ReadChunkHeader(s.reader)
	if err != nil || header.Frames == 0 {
		return err
	}
	frames, ciphertexts := make([]protocol.Frame, header.Frames), make([]keys.Ciphertext, header.Frames)
	for i := range frames {
		var data []byte
		if frames[i], data, err = wire.ReadFrame(s.reader, s.peer, m.group.Size(), wire.MaxCiphertext); err != nil {
			return err
		}
		if frames[i].Kind == protocol.Init {
			if ciphertexts[i], err = m.ring.Check(s.peer, frames[i].Slot.Number, data); err != nil {
				return err
			}
			frames[i].Digest = ciphertexts[i].Digest
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	defer m.settle()
	m.cursors[s.peer].Mark = header.Mark
	for i := range frames {
		if err := m.take(s.ctx, s.peer, frames[i], ciphertexts[i]); err != nil {
			return err
		}
	}
	return nil
}
