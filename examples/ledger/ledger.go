package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"strings"

	"github.com/bcrb-net/bcrb/node"
)

// A ledger is one member's copy of the state. It applies the history from the first message on, as far as each
// command needs. It is not safe for concurrent use.
type ledger struct {
	node    *node.Node
	state   state
	applied uint64 // the index of the last message applied
}

func newLedger(n *node.Node) *ledger { return &ledger{node: n, state: newState()} }

// execute runs one of the user's commands, and returns the reply. An operation that the ledger refuses is no error.
func (l *ledger) execute(ctx context.Context, line string) (reply string, err error) {
	if err := l.catchUp(ctx); err != nil {
		return "", err
	}
	if line == "list" {
		return l.state.String(), nil
	}
	if verb, rest, _ := strings.Cut(line, " "); verb == "bid" {
		return l.bid(ctx, rest)
	}
	// Never publish a line that does not parse. It may be a mistyped bid, whose amount must stay secret.
	op, err := parse(line)
	if err != nil {
		return refused(err), nil
	}
	// A reveal gives the bid away even if it is refused, so hold it back until the auction is closed.
	if a := l.state.auctions[op.lot]; op.verb == "reveal" && (a == nil || a.phase == bidding) {
		return refused(fmt.Errorf("the bidding for %s has not been closed", op.lot)), nil
	}
	return l.submit(ctx, line, "ok")
}

// bid publishes the hash of a bid. The reply has the command that reveals the bid, and is the only copy of the salt.
func (l *ledger) bid(ctx context.Context, words string) (reply string, err error) {
	op := operation{verb: "bid", salt: rand.Text()}
	if err := op.fill("LOT AMOUNT", words); err != nil {
		return refused(err), nil
	}
	hash := hashOfBid(l.node.Status().Name, op.lot, op.amount, op.salt)
	return l.submit(ctx, "seal "+op.lot+" "+hash, fmt.Sprintf("ok; after the close, type: reveal %s %d %s", op.lot, op.amount, op.salt))
}

// submit publishes an operation, and applies the history up to it. Only then is its fate known: the state that we
// had when we published says nothing, since another member's operation may still come first.
func (l *ledger) submit(ctx context.Context, line, success string) (reply string, err error) {
	seq, err := l.node.Publish(ctx, []byte(line))
	if err != nil {
		return "", err
	}
	for m, err := range l.node.Messages(ctx, l.applied+1) {
		if err != nil {
			return "", fmt.Errorf("%q was published, but its result is not known: %w", line, err)
		}
		if refusal := l.apply(m); m.Sender == l.node.ID() && m.Seq == seq {
			if refusal != nil {
				return refused(refusal), nil
			}
			break
		}
	}
	return success, nil
}

// catchUp applies all that the node has delivered so far.
func (l *ledger) catchUp(ctx context.Context) error {
	for m, err := range l.node.Read(ctx, node.Query{From: l.applied + 1}) {
		if err != nil {
			return fmt.Errorf("the ledger needs the group's whole history: %w", err)
		}
		_ = l.apply(m) // a refusal matters only to the member that waits for it
	}
	return nil
}

func (l *ledger) apply(m node.Message) (refusal error) {
	l.applied = m.Index
	return l.state.apply(m.Name, string(m.Data)) // the name is authenticated, unlike anything in the data
}

func refused(reason error) string { return "refused: " + reason.Error() }
