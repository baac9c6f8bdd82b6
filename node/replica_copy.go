package node

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/follow"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/proof"
)

// This file has how a replica copies pages from its sources into its store.

const (
	// beginPause is the time between the attempts of a new replica to get its first page.
	beginPause = time.Second
	// plainBatchBytes is the size at which a replica begins a new batch. A reader loads a whole batch at a time.
	plainBatchBytes = 1 << 20
)

// begin makes the store of a new replica, as soon as a source has given it something to begin with.
func (r *Replica) begin(ctx context.Context, trust proof.Trust, options store.Options) error {
	if trust == (proof.Trust{}) {
		return errors.New("a new replica needs an epoch to trust, such as the fingerprint that a member's status shows")
	}
	for told := ""; ; {
		start, first, err := r.sources.firstPage(ctx, trust)
		switch {
		case err == nil:
			return r.create(options, start, first)
		case errors.Is(err, proof.ErrRival) || r.sources.allFailedVerification():
			return err
		case ctx.Err() == nil && err.Error() != told:
			told = err.Error()
			log.Errorf("the replica waits for its first page: %s", display.Escape(told))
		}
		if task.Sleep(ctx, beginPause) != nil {
			return fmt.Errorf("the replica has no first page yet (%s): %w", told, ctx.Err())
		}
	}
}

// A verifiedPage is a step of a verifier, with the epoch that the verifier trusts after it.
type verifiedPage struct {
	follow.Step
	trust proof.Trust
}

// firstPage returns where a new copy starts, and its first page with the whole chain. The page has no messages
// only if no source says that it has any. The start can never be changed, so every source gets time to name one.
func (s *sourceSet) firstPage(ctx context.Context, trust proof.Trust) (start Cursor, first verifiedPage, err error) {
	failures := make([]error, len(s.names))
	ask := func(ctx context.Context, source int) (start follow.Cursor, _ error) {
		if failures[source] == nil {
			start, failures[source] = s.oldest(ctx, source)
		}
		return start, failures[source]
	}
	starts, err := follow.Starts(ctx, s.names, sourceTimeout, ask)
	if err == nil && len(starts) < len(s.names) {
		// The others may have pruned while we waited for a silent source, so ask them again.
		starts, err = follow.Starts(ctx, s.names, sourceTimeout, ask)
	}
	if err != nil {
		return nil, first, err
	}
	newVerifier := func(start follow.Cursor) (*proof.Verifier, error) {
		return proof.NewVerifier(trust, proof.Query{After: start})
	}
	reader := s.reader(trust, nil, nil)
	if start, err = reader.ChooseStart(ctx, starts, newVerifier); err == nil {
		reader.Verifier, err = newVerifier(start)
	}
	if err != nil {
		return nil, first, err
	}
	reader.OnSource, reader.CheckStart = s.note, true
	var chain proof.Chain
	for step, err := range reader.Steps(ctx) {
		if err != nil {
			return nil, first, err
		}
		chain = append(chain, step.Page.Chain...)
		if first = (verifiedPage{step, reader.Verifier.Trust()}); len(step.Messages) > 0 {
			break
		}
	}
	if first.Page.Chain = chain; len(first.Messages) == 0 && slices.ContainsFunc(starts, func(c follow.Cursor) bool { return len(c) > 0 }) {
		return nil, first, errors.New("a source says that it has pruned its history, and shows no message after that")
	}
	return start, first, nil
}

func (r *Replica) create(options store.Options, start Cursor, first verifiedPage) error {
	_, key, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		return err
	}
	id, err := peer.IDFromPublicKey(key)
	if err != nil {
		return err
	}
	known, err := new(knownEpochs).with(first.Page.Chain, first.trust)
	if err != nil {
		return err
	}
	options.Create, options.Start = true, &store.ReplicaStart{FirstID: known.latest().FirstID(), ID: id, Seqs: start, Trust: known.encode()}
	if r.store, err = store.Open(options); err != nil {
		return err
	}
	r.epochs.Store(known)
	return r.save(first)
}

// copyPages stores the pages of the sources until the replica stops, or must stop.
func (r *Replica) copyPages(v *proof.Verifier) error {
	if err := r.store.PrunePages(); err != nil { // the limit may be lower than at the last start
		return err
	}
	trust := v.Trust()
	reader := r.sources.reader(trust, nil, func(c proof.Chain) error { return r.epochs.Load().checkReach(trust, c) })
	reader.Verifier, reader.Follow, reader.Persist, reader.OnSource = v, true, true, r.sources.note
	for step, err := range reader.Steps(r.ctx) {
		if err == nil {
			err = r.save(verifiedPage{step, v.Trust()})
		}
		if err != nil {
			return err
		}
	}
	return errors.New("the replica's sources ended") // a follower's steps end only with an error
}

// save stores the new messages of a page, its statement, and any news of the epochs, in one synced write.
func (r *Replica) save(p verifiedPage) error {
	known := r.epochs.Load()
	next, err := known.with(p.Page.Chain, p.trust)
	if err != nil || next == known && len(p.Messages) == 0 {
		return err
	}
	// A message's index in an ordered epoch is not stored, because it equals the replica's own.
	for i, first := 0, r.Delivered()+1; i < len(p.Messages); i++ {
		if order := p.Messages[i].GroupIndex; order != 0 && order != first+uint64(i) {
			return fmt.Errorf("the group's message %d would be number %d here, so the source at which this replica began gave a false start; start in a new home",
				order, first+uint64(i))
		}
	}
	page := store.Page{Batches: packBatches(p.Messages), Statement: []byte(p.Page.Statement)}
	if next != known {
		page.Trust = next.encode()
	}
	if err := r.store.Append(page); err != nil || next == known {
		return err
	}
	r.epochs.Store(next)
	close(known.over)
	return nil
}

// packBatches puts neighbouring messages with the same sender and time into one batch, as their sender did.
func packBatches(messages []proof.Message) (batches []store.PlainBatch) {
	for len(messages) > 0 {
		first, count, size := messages[0], 0, 0
		header := batch.Header{Time: first.Time}
		for _, m := range messages[:min(len(messages), batch.MaxMessages)] {
			more := batch.Size(m.Data)
			if !header.Runs.EndsIn(m.Topic) {
				more += len(m.Topic) + maxRunOverhead
			}
			if count > 0 && (m.Sender != first.Sender || !m.Time.Equal(first.Time) || size+more > plainBatchBytes) {
				break
			}
			header.Runs = header.Runs.Add(batch.Run{Topic: m.Topic, Messages: 1})
			count, size = count+1, size+more
		}
		plaintext := store.ReplicaVersion.AppendHeader(make([]byte, 0, size+maxHeaderOverhead), header)
		for _, m := range messages[:count] {
			plaintext = batch.Append(plaintext, m.Data)
		}
		batches = append(batches, store.PlainBatch{Sender: membership.Person{Name: first.Name, ID: first.Sender}, FirstSeq: first.Seq, Plaintext: plaintext})
		messages = messages[count:]
	}
	return batches
}

// The most bytes that a batch's header takes besides its topics: a fixed part, and a part for each run of messages
// with the same topic.
const maxHeaderOverhead, maxRunOverhead = 11, 4

// checkStart refuses a start that no group can have. A start is only a source's word, and the store must be able
// to number further messages from it.
func checkStart(start Cursor) error {
	for sender := range start {
		if _, ok := signed.ParsePeer(sender.String()); !ok {
			return errors.New("its history starts after messages of a sender who cannot be a member")
		}
	}
	if len(start) > store.MaxStartSenders || follow.Skipped(start) > signed.MaxNumber/2 {
		return errors.New("its history starts after more messages or senders than any group has")
	}
	return nil
}
