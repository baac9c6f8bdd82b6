package streams

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// Repair sends 1 to 256 queries to a connected peer, and passes each answer to take as it arrives. The caller
// should have only one request at a time with each peer, or the peer may refuse.
func (m *Mesh) Repair(ctx context.Context, member int, queries []Query, take func(Answer) error) (err error) {
	if len(queries) == 0 || len(queries) > wire.MaxQueries {
		return fmt.Errorf("a repair request has 1 to %d queries, not %d", wire.MaxQueries, len(queries))
	}
	l := m.links[member]
	defer func() { l.blameIfProvable(err) }()
	c, err := l.open(ctx, wire.AppendQueries(nil, queries), wire.RepairProtocol(m.greeting.Group))
	if err != nil {
		return err
	}
	defer c.close()
	defer l.expectMore()()
	for _, q := range queries {
		ready, data, err := wire.ReadAnswer(c.reader, q)
		if err != nil {
			return err
		}
		answer := Answer{Slot: q.Slot, Ready: ready}
		if len(data) > 0 {
			ciphertext, err := m.cfg.Keyring.Check(q.Slot.Sender, q.Slot.Number, data)
			if err != nil || ciphertext.Digest != q.Ciphertext {
				return errWrongCiphertext
			}
			answer.Ciphertext = &ciphertext
		}
		if err := take(answer); err != nil {
			return err
		}
	}
	return nil
}

func (l *link) answerRepair(s network.Stream) error {
	c := l.attach(l.ctx, s, smallBuffer)
	defer c.close()
	select {
	case l.answering <- struct{}{}:
		defer func() { <-l.answering }()
	default:
		return errTooFast
	}
	if err := l.requests.Wait(l.ctx); err != nil {
		return err
	}
	if err := l.greet(c); err != nil {
		return err
	}
	queries, err := wire.ReadQueries(c.reader, len(l.links))
	if err != nil {
		return err
	}
	if err := l.repairLimit.WaitN(l.ctx, queryCost*len(queries)); err != nil {
		return err
	}
	readies, err := l.cfg.Backend.Readies(l.ctx, queries)
	if err != nil {
		return err
	}
	if err := l.sendAnswers(c, queries, readies); err != nil {
		return err
	}
	awaitHangUp(s, c)
	return nil
}

func (l *link) sendAnswers(c *conn, queries []Query, readies []protocol.Digest) error {
	pending := wire.AppendReply(nil, nil)
	for i, q := range queries {
		data, err := l.ciphertextFor(q)
		if err != nil {
			return err
		}
		pending = wire.AppendAnswer(pending, readies[i], len(data))
		if data == nil {
			continue
		}
		if err := c.send(pending); err != nil {
			return err
		}
		if err := c.send(data); err != nil {
			return err
		}
		pending = pending[:0]
	}
	return c.send(pending)
}

// ciphertextFor returns the ciphertext that we hold for q's slot, or nil if q asks for none or for a
// different digest.
func (l *link) ciphertextFor(q Query) ([]byte, error) {
	if q.Ciphertext == (protocol.Digest{}) {
		return nil, nil
	}
	held, err := l.cfg.Backend.Ciphertext(q.Slot)
	if err != nil || held.Data == nil {
		return nil, err
	}
	// Charge for the read even if the digest does not match, because we have done the work.
	if err := l.limiterFor(q.Slot).WaitN(l.ctx, len(held.Data)); err != nil || held.Digest != q.Ciphertext {
		return nil, err
	}
	return held.Data, nil
}

// limiterFor returns the limit to charge for a repair of this slot: the repair limit if the peer is catching
// up, and the repeat limit if it is asking for the same again. A correct peer asks only for slots within its
// window, so it never goes back by a whole window.
func (l *link) limiterFor(slot protocol.Slot) *rate.Limiter {
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	repairedUpTo := &l.repairedUpTo[slot.Sender][slot.Number%protocol.Window]
	if slot.Number <= *repairedUpTo {
		return l.repeatLimit
	}
	*repairedUpTo = slot.Number
	return l.repairLimit
}
