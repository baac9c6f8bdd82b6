package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/proof"
)

// prove answers GET /v1/proof.
func (s *endpoint) prove(w http.ResponseWriter, r *http.Request) error {
	const wantSeq = "the message's seq, from 1"
	p := parseParams(r, "sender", "seq", "timeout")
	p.once("sender", "seq")
	ctx, cancel := p.withTimeout(r.Context())
	defer cancel()
	seq := p.number("seq", wantSeq)
	if !p.has("sender") {
		p.reject("sender", "a member's name or peer ID")
	} else if seq == 0 {
		p.reject("seq", wantSeq)
	}
	if p.err != nil {
		return p.err
	}
	now, err := s.running(ctx)
	if err != nil {
		return err
	}
	sender, err := msgstream.FindSender(now.node.Epochs(), p.values.Get("sender"))
	if err != nil {
		return err
	}
	// If the semaphore is full the request still waits, but its connection may be dropped for a new one.
	s.awaiters.tryAcquire(r)
	made, err := now.node.Prove(ctx, sender, seq)
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no proof within %s: %w", p.values.Get("timeout"), err)
	} else if err != nil {
		return err
	}
	if err := scopeOf(r).checkTopic(made.Message.Topic); err != nil {
		return err
	}
	return writeProof(w, r, &now.memory.pages, made)
}

func writeProof(w http.ResponseWriter, r *http.Request, memory *pageMemory, p *proof.Proof) error {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(idleTimeout))
	// Each request has a file of its own, so it must not share its hold with another.
	held, err := memory.hold(fmt.Sprintf("%p", r), len(p.Message.Data)*msgstream.MaxExpansion, nil, interruptWrites(w))
	if err != nil {
		return err
	}
	defer held.release()
	defer onDone(r.Context(), interruptWrites(w))()
	file := p.Marshal()
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(file)))
	for piece := range slices.Chunk(file, msgstream.BufferSize) {
		if _, err := w.Write(piece); err != nil {
			break // the client has gone, or was cut off
		}
		held.wrote()
	}
	return nil
}
