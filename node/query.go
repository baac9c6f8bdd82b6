package node

import (
	"errors"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/proof"
)

// A Query selects messages for [Node.Read]. From, After and Last are three ways to say where to start, and at
// most one of them may be set. The zero Query reads all the history that is kept, and then ends.
type Query struct {
	// From is this node's index of the first message, or [Live].
	From uint64

	// After, unless nil, selects every message that the cursor does not cover, in causal order. The cursor
	// may come from another member, even from one that has delivered more than this node. The part of the
	// history that the cursor covers is skipped without being read.
	//
	// If any selected message is no longer kept, the error is [ErrPruned]. So an empty cursor asks for the
	// whole history, and fails once anything has been pruned.
	After Cursor

	// Last, unless zero, starts that many messages before the end of the history, counting only messages that
	// match Topics. For example, 10 starts with the last ten. If fewer are kept, the read starts at the
	// oldest.
	Last uint64

	// Group, unless empty, must equal the node's [Status.LastingID], or the error is [ErrOtherGroup]. Set it
	// whenever you use a saved cursor. Seqs start again from 1 in a new group, even one with the same members.
	// So a cursor from an old group would make the read skip messages that the reader has never had.
	Group string

	// Origin, unless empty, must equal the node's [Node.Origin], or the error is [ErrOtherOrigin]. Set it
	// whenever you use a saved index.
	Origin string

	// Topics, unless empty, selects only the messages on one of these topics. A topic that ends in * matches
	// every topic with that prefix. The empty string matches the messages that have no topic.
	Topics []string

	// Follow keeps the sequence open, and yields each new message as it is delivered. Without Follow, the
	// sequence ends with no error after the last message that had been delivered when the loop began.
	//
	// At a member that has been removed, a follower gets all that the node delivered, and then [ErrLeft]. A
	// follower in the node's own process gets that error once the member is released. A follower that uses
	// the HTTP API gets it at once.
	Follow bool

	// Checkpoint, if set, is called with the reader's position: before the first message, whenever the reader
	// has caught up, and from time to time in between. If it returns an error, the sequence ends with that
	// error.
	//
	// The position also covers the messages that the query skipped. So if your query does not select
	// everything, take the cursor from each checkpoint, and advance that cursor with each message. A cursor
	// built only from the messages that you received does not cover the skipped messages. Once those are
	// pruned, resuming from that cursor fails with [ErrPruned].
	Checkpoint func(Place) error
}

// A PageQuery selects pages for [Node.Pages].
type PageQuery struct {
	Query

	// Filtered asks for pages that have only the messages on Topics, with statements that name those topics.
	// Otherwise Topics counts only for Last. The pages then have every topic, so that all readers can share them,
	// and the reader's verifier selects. A token that is limited to some topics always gets filtered pages.
	Filtered bool

	// Trust, unless zero, is the epoch that the reader trusts. It makes nothing verify the pages. It only tells a
	// replica not to serve a stored statement by an earlier epoch, which the reader would refuse.
	Trust proof.Trust
}

// filter returns the topics that the statements are to name.
func (q PageQuery) filter() []string {
	if !q.Filtered {
		return nil
	}
	return signed.NormalFilter(q.Topics)
}

// A Place is a reader's position. A new query that starts from it, with the same topics, neither misses nor
// repeats a message.
type Place struct {
	// Next is the index from which to resume at this node. Do not use it if the query had [Query.After]: such
	// a reader may already have had later messages from another member, and must resume from Cursor.
	Next uint64
	// Cursor is the position from which to resume at any member. The caller may keep it and advance it. It
	// covers only messages that are already delivered. So if [Query.From] is past the end of the history, a
	// read that resumes from Cursor also yields the messages between that end and From.
	Cursor Cursor

	// Group is what to save with Cursor, and Origin what to save with Next. See [Query.Group]
	// and [Query.Origin].
	Group, Origin string

	// Trust is empty, except at a verifying reader. There it names the epoch that vouched for the last page, in
	// the form that [proof.ParseTrust] reads. Save it with Cursor, and trust it when you resume. The keys of
	// earlier epochs can then no longer fool the reader.
	Trust string

	// Pruned counts the older messages that this node does not have, if the query would have included them.
	// They were pruned, or a newcomer could not copy them. The count includes messages on all topics.
	//
	// Pruned can be above zero only for a read from index 0, and for a read that finds fewer than
	// [Query.Last] messages. Any other query fails with [ErrPruned] instead.
	Pruned uint64
}

// Validate checks that the query has at most one start, and that its topics are well formed. It needs no
// node.
func (q Query) Validate() error {
	if q.From != 0 && q.After != nil || q.Last != 0 && (q.From != 0 || q.After != nil) {
		return errors.New("a reader has one start; give only one of from, after and last")
	}
	return topic.Filter(q.Topics).Check()
}
