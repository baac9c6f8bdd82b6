package signed

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/keys"
)

// Messages says which messages some senders sent in some ranges of their seqs.
type Messages struct {
	First keys.GroupID // the group's first ID
	// Signers and SignersID are the number and the ID of the epoch whose members sign the statement.
	Signers   uint64
	SignersID keys.GroupID
	Topics    topic.Filter // the hashes cover only the messages that it selects
	Page      *Page        // nil in the statement for a proof
	Lines     []Line
}

// A Page is what the statement for a page says besides its lines.
type Page struct {
	Epoch uint64 // the epoch that the messages lie in
	// In an ordered epoch, the page holds the indexes above AfterIndex and up to LastIndex. Otherwise both
	// are 0.
	AfterIndex, LastIndex uint64
	// Floor is each sender's seq at the start of the epoch or, if the page has indexes, at AfterIndex.
	Floor Seqs
}

// Ordered reports whether the page has a range of indexes.
func (p *Page) Ordered() bool { return p.LastIndex != 0 }

// A Line covers one sender's messages with a seq above After and up to Last.
type Line struct {
	Sender      peer.ID
	Name        string
	After, Last uint64
	Hash        [32]byte // from a [Hasher]
}

// Text returns the bytes that are signed. It sorts the lines, leaves out those with an empty range, and puts
// the filter in its normal form, so that members who mean the same sign the same.
func (m Messages) Text() string {
	b := fmt.Appendf(nil, messagesHeading+"group %s\nsigners %d %s\n", m.First, m.Signers, m.SignersID)
	if patterns := NormalFilter(m.Topics); len(patterns) > 0 {
		b = fmt.Appendf(b, "topics \"%s\"\n", strings.Join(patterns, `" "`))
	}
	if p := m.Page; p != nil {
		b = fmt.Appendf(b, "epoch %d\n", p.Epoch)
		if p.Ordered() {
			b = fmt.Appendf(b, "indexes %d %d\n", p.AfterIndex, p.LastIndex)
		}
		b = appendSeqs(b, "floor ", p.Floor)
	}
	bySender := func(a, b Line) int { return cmp.Compare(a.Sender, b.Sender) }
	for _, l := range slices.SortedStableFunc(slices.Values(m.Lines), bySender) {
		if l.After < l.Last {
			b = fmt.Appendf(b, "%s %s %d %d %x\n", l.Sender, l.Name, l.After, l.Last, l.Hash)
		}
	}
	return string(b)
}

// ParseMessages parses the result of [Messages.Text], and nothing else. It also refuses a statement that
// contradicts itself.
func ParseMessages(text string) (Messages, error) {
	r := reader{text}
	r.line("") // the heading
	group, _ := r.line("group ")
	signers, _ := r.line("signers ")
	m := Messages{First: group.hash(0), Signers: signers.number(0), SignersID: signers.hash(1)}
	patterns, _ := r.line("topics ")
	for _, quoted := range patterns {
		m.Topics = append(m.Topics, strings.Trim(quoted, `"`))
	}
	if epoch, ok := r.line("epoch "); ok {
		indexes, _ := r.line("indexes ")
		m.Page = &Page{Epoch: epoch.number(0), AfterIndex: indexes.number(0), LastIndex: indexes.number(1), Floor: r.seqs("floor ")}
	}
	for f, ok := r.line(""); ok; f, ok = r.line("") {
		l := Line{Sender: f.peer(0), Name: f.word(1), After: f.number(2), Last: f.number(3), Hash: f.hash(4)}
		repeats := len(m.Lines) > 0 && m.Lines[len(m.Lines)-1].Sender == l.Sender
		if repeats || !ValidName(l.Name) || len(m.Lines) == keys.MaxMembers {
			return Messages{}, errMalformed
		}
		m.Lines = append(m.Lines, l)
	}
	if m.Topics.Check() != nil || m.Text() != text {
		return Messages{}, errMalformed
	}
	if m.Page != nil {
		if err := m.checkPage(); err != nil {
			return Messages{}, err
		}
	}
	return m, nil
}

func (m Messages) checkPage() error {
	p := m.Page
	if p.Epoch > m.Signers {
		return fmt.Errorf("epoch %d cannot vouch for messages of the later epoch %d", m.Signers, p.Epoch)
	}
	index := p.AfterIndex
	for _, l := range m.Lines {
		if floor := p.Floor[l.Sender]; l.After < floor || p.Ordered() && l.After != floor {
			return fmt.Errorf("the line of %s does not fit the floor", l.Name)
		}
		index += l.Last - l.After // cannot overflow: at most 129 numbers below 2^53
	}
	if p.Ordered() && (index != p.LastIndex || len(m.Lines) == 0) {
		return errors.New("the lines do not add up to the range of indexes")
	}
	return nil
}

// NormalFilter returns the one spelling of a filter that statements use. Its patterns are sorted, and none of
// them is covered by another. It is nil if the filter is empty or has the pattern "*".
func NormalFilter(f topic.Filter) (normal topic.Filter) {
	if slices.Contains(f, "*") {
		return nil
	}
	// The star sorts before every character of a topic. So the patterns that "a*" covers come right after it,
	// except for "a", which comes right before.
	for _, pattern := range slices.Compact(slices.Sorted(slices.Values(f))) {
		if n := len(normal); n > 0 && normal[n-1]+"*" == pattern {
			normal[n-1] = pattern
		} else if n == 0 || !normal[n-1:].Selects(pattern) {
			normal = append(normal, pattern)
		}
	}
	return normal
}
