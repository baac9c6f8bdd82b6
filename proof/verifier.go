package proof

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/format/topic"
)

// A Query says what a [Verifier] is to show. Its fields are like those of package node's Query.
type Query struct {
	// After is the reader's cursor: the last seq that it has had of each sender. A nil or empty cursor is the
	// very beginning.
	After map[peer.ID]uint64
	// BelieveStart makes a verifier whose After is nil begin at the first [Page.Start] that it is given. Nobody
	// signs a start. A source that lies can use it to hide any of a sender's messages, even future ones, by naming a
	// seq that is too high. The verifier's cursor then keeps those messages hidden at every other source too.
	BelieveStart bool
	// Group, unless empty, is the lasting ID of the group that After belongs to, in hexadecimal.
	Group string
	// Topics, unless empty, selects only the messages on one of these topics. A topic that ends in * matches
	// every topic with that prefix.
	Topics []string
}

// A Verifier checks the pages of a reader, and keeps that reader's cursor. From the cursor on, it returns each
// selected message once, in its sender's order, and skips none. The order between senders is the source's word,
// unless the epoch is ordered.
//
// The pages may come from several sources, in any mix. A Verifier is not safe for concurrent use.
type Verifier struct {
	epochs  accepted
	group   string
	topics  topic.Filter
	cursor  signed.Seqs // nil until the start is known
	vouched Trust
	signers uint64 // the number of the epoch in vouched, once a page has moved the cursor
	stopped error  // wraps ErrRival
}

// NewVerifier returns a verifier that has seen no page yet.
func NewVerifier(trust Trust, q Query) (*Verifier, error) {
	if trust == (Trust{}) {
		return nil, errors.New("a verifier needs an epoch to trust")
	}
	if err := topic.Filter(q.Topics).Check(); err != nil {
		return nil, err
	}
	v := &Verifier{epochs: accepted{trust: trust}, group: q.Group, topics: signed.NormalFilter(q.Topics), cursor: maps.Clone(q.After), vouched: trust}
	if v.cursor == nil && !q.BelieveStart {
		v.cursor = signed.Seqs{}
	}
	return v, nil
}

// Verify checks a page, moves the cursor past it, and returns the messages to show: those that the query selects
// and that were not behind the cursor. It does not change the page, but the result may share its memory.
//
// A page that is refused leaves the cursor as it was, so the reader can go on with another source. Only
// [ErrRival] is final.
func (v *Verifier) Verify(p Page) ([]Message, error) {
	if err := v.extend(p.Chain); err != nil {
		return nil, err
	}
	cursor := v.cursor
	if cursor == nil {
		cursor = maps.Clone(p.Start)
	}
	if p.Statement == "" && len(p.Messages) == 0 {
		v.cursor = cursor
		return nil, nil
	}
	s, err := v.epochs.open(p.Statement)
	if err != nil {
		return nil, err
	}
	if err := checkPage(s.Messages, p.Messages); err != nil {
		return nil, err
	}
	if err := v.checkNoGap(s.Messages, cursor); err != nil {
		return nil, err
	}
	if v.cursor = cursor; cursor == nil {
		v.cursor = signed.Seqs{}
	}
	shown := v.choose(s.Messages, p.Messages)
	for _, l := range s.Lines {
		if l.Last > v.cursor[l.Sender] {
			if v.cursor[l.Sender] = l.Last; s.Signers >= v.signers {
				v.vouched, v.signers = TrustID(s.SignersID), s.Signers
			}
		}
	}
	v.epochs.remember(s)
	return shown, nil
}

func (v *Verifier) extend(c Chain) error {
	if v.stopped != nil {
		return v.stopped
	}
	if err := v.epochs.extend(c); err != nil {
		if errors.Is(err, ErrRival) {
			v.stopped = err
		}
		return err
	}
	if first := v.epochs.chain[0].first; v.group != "" && v.group != first.String() {
		return fmt.Errorf("%w: the cursor is of the group %.64s, and the trusted epoch of the group %s", ErrUntrusted, v.group, first)
	}
	return nil
}

// checkPage checks that messages are the page that a statement covers.
func checkPage(s signed.Messages, messages []Message) error {
	if s.Page == nil {
		return fmt.Errorf("%w: the statement is not that of a page", ErrForged)
	}
	size, index := 0, s.Page.AfterIndex
	for i := range messages {
		m := &messages[i]
		// The hashes cover GroupIndex, so a source cannot hide that an epoch is ordered. Without a range, LastIndex
		// is 0, and no GroupIndex but 0 fits.
		if m.GroupIndex > s.Page.LastIndex || s.Page.Ordered() && m.GroupIndex <= index {
			return fmt.Errorf("%w: the index %d is out of order, or outside the page's range", ErrForged, m.GroupIndex)
		}
		if m.GroupIndex != 0 && m.Index != 0 && m.Index != m.GroupIndex {
			return fmt.Errorf("%w: the group's message %d is given the index %d", ErrForged, m.GroupIndex, m.Index)
		}
		size, index = size+len(m.Data), m.GroupIndex
	}
	if len(messages) > MaxPageMessages || size > MaxPageBytes {
		return fmt.Errorf("%w: the page is too large", ErrForged)
	}
	return checkMessages(s.Lines, messages)
}

// checkNoGap checks that a page leaves out nothing that the reader wants and has not had.
func (v *Verifier) checkNoGap(s signed.Messages, cursor signed.Seqs) error {
	if len(s.Topics) > 0 && !slices.Equal(s.Topics, v.topics) {
		return fmt.Errorf("%w: the page covers only the topics %.200q, which are not the ones asked for", ErrGap, s.Topics)
	}
	for _, l := range s.Lines {
		if l.After > cursor[l.Sender] {
			return fmt.Errorf("%w: the page goes on after seq %d of %s, but the reader is at seq %d", ErrGap, l.After, l.Name, cursor[l.Sender])
		}
	}
	for _, sender := range slices.Sorted(maps.Keys(s.Page.Floor)) {
		if floor := s.Page.Floor[sender]; floor > cursor[sender] {
			return fmt.Errorf("%w: the page comes after seq %d of %s, but the reader is at seq %d", ErrGap, floor, sender, cursor[sender])
		}
	}
	return nil
}

// choose returns the messages that are past the cursor and on the reader's topics, with their names.
func (v *Verifier) choose(s signed.Messages, messages []Message) []Message {
	seen := func(l signed.Line) bool { return l.After < v.cursor[l.Sender] }
	nameless := func(m Message) bool { return m.Name == "" }
	if len(v.topics) == 0 && !slices.ContainsFunc(s.Lines, seen) && !slices.ContainsFunc(messages, nameless) {
		return messages // the usual case, which needs no copy
	}
	names := make(map[peer.ID]string, len(s.Lines))
	for _, l := range s.Lines {
		names[l.Sender] = l.Name
	}
	var shown []Message
	for _, m := range messages {
		if m.Seq > v.cursor[m.Sender] && v.topics.Selects(m.Topic) {
			m.Name = names[m.Sender]
			shown = append(shown, m)
		}
	}
	return shown
}

// Cursor returns a copy of the reader's cursor, for [Query.After]. It also covers the messages that the topics
// did not select. With [Query.BelieveStart], it is nil until a page has given the start.
func (v *Verifier) Cursor() map[peer.ID]uint64 { return maps.Clone(v.cursor) }

// Trust returns the latest epoch that has vouched for a page that moved the cursor, or at first the trusted epoch.
// Save it beside the cursor, and resume with both. The keys of earlier epochs can then no longer fool the reader.
func (v *Verifier) Trust() Trust { return v.vouched }

// Chain returns the accepted epochs: the trusted one, and those that follow it. It is empty until a page has
// brought the trusted epoch.
func (v *Verifier) Chain() Chain { return slices.Clone(v.epochs.chain) }
