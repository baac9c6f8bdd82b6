package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/node"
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
	made, err := proveFor(ctx, r, now, sender, seq)
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no proof within %s: %w", p.values.Get("timeout"), err)
	} else if err != nil {
		return err
	}
	return writeProof(w, r, s.pages, made)
}

// proveFor makes a proof within the allowance and the scope of r's token.
func proveFor(ctx context.Context, r *http.Request, now *nodeState, sender peer.ID, seq uint64) (*proof.Proof, error) {
	done, err := task.Turn(allowanceOf(r).limit(ctx))
	if err != nil {
		return nil, err
	}
	defer done()
	// A token should not make the members read and sign what it will not be shown. But the topic of a message that
	// this node lacks is known only from the proof.
	sc := scopeOf(r)
	if sc.limitsTopics() {
		if topic, kept := topicOf(ctx, now, sender, seq); kept && !sc.Topics.Selects(topic) {
			return nil, sc.checkTopic(topic)
		}
	}
	made, err := now.node.Prove(ctx, sender, seq)
	if err != nil {
		return nil, err
	}
	return made, sc.checkTopic(made.Message.Topic)
}

// topicOf returns a message's topic, if the node can read that message without waiting.
func topicOf(ctx context.Context, now *nodeState, sender peer.ID, seq uint64) (topic string, kept bool) {
	if now.copying.Load() && now.node.Status().Copying() {
		return "", false
	}
	end, err := node.StartOf(ctx, now.node, node.Query{From: node.Live})
	if err != nil || end.Cursor[sender] < seq {
		return "", false
	}
	end.Cursor[sender] = seq - 1
	for m, err := range now.node.Read(ctx, node.Query{After: end.Cursor}) {
		return m.Topic, err == nil && m.Sender == sender && m.Seq == seq
	}
	return "", false
}

func writeProof(w http.ResponseWriter, r *http.Request, memory *pageMemory, p *proof.Proof) error {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(idleTimeout))
	// Holds with the same key share their memory. Each request encodes its own proof file, so the key is the
	// request's address.
	held, err := allowanceOf(r).hold(memory, fmt.Sprintf("%p", r), len(p.Message.Data)*msgstream.MaxExpansion, nil, interruptWrites(w))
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
