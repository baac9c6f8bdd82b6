package merge

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/protocol"
)

var start = time.Unix(1e9, 0)

// outcomeOf returns a membership history with n members in every epoch. Each element of sent gives the
// members' numbers of messages in one ended epoch.
func outcomeOf(n int, sent ...[]uint64) *membership.History {
	c := &membership.History{Roster: make([]membership.Person, n)}
	authors := make([]int, n)
	for author := range authors {
		authors[author] = author
	}
	for _, sent := range append(sent, nil) {
		c.Epochs = append(c.Epochs, membership.Epoch{Authors: authors, Sent: sent})
	}
	return c
}

func entryOf(author int, epoch, firstSeq uint64, messages int) Entry {
	return Entry{Epoch: epoch, Slot: firstSeq, FirstSeq: firstSeq, Messages: messages, Digest: protocol.Digest{byte(author), byte(firstSeq)}}
}

// A memberHistory is the history that one member claims to have.
type memberHistory struct {
	byAuthor     map[int][]Entry // oldest first
	last, oldest uint64          // indexes; all below oldest is pruned
}

func (s *memberHistory) add(author int, e Entry) {
	if s.byAuthor == nil {
		s.byAuthor = map[int][]Entry{}
	}
	e.Index = s.last + 1
	s.last += uint64(e.Messages)
	s.byAuthor[author] = append(s.byAuthor[author], e)
}

func (s *memberHistory) page(q Request) Page {
	p, entries := Page{Request: q}, s.byAuthor[q.Author]
	i, found := slices.BinarySearchFunc(entries, q.UpTo, func(e Entry, seq uint64) int { return cmp.Compare(e.lastSeq(), seq) })
	for ; found && i >= 0 && len(p.Entries) < q.Limit; i-- {
		if entries[i].Index < s.oldest {
			p.Oldest = s.oldest
			break
		}
		p.Entries = append(p.Entries, entries[i])
	}
	return p
}

func (s *memberHistory) answer(tb testing.TB, m *Merger, member int) {
	for _, q := range m.Wants(member) {
		if err := m.Take(member, s.page(q)); err != nil {
			tb.Fatal(err)
		}
	}
}

// parseHistory reads a history from words, oldest first. "b2" is the second batch of author b, and holds one
// message. A "!" after a batch forges its key. A "/" begins the next epoch. Everything before a "|" is
// pruned. If a batch is left out, the member gives no answer about it.
func parseHistory(text string) *memberHistory {
	s, epoch := new(memberHistory), uint64(0)
	for word := range strings.FieldsSeq(text) {
		switch word {
		case "|":
			s.oldest = s.last + 1
		case "/":
			epoch++
		default:
			author := int(word[0] - 'a')
			e := entryOf(author, epoch, uint64(word[1]-'0'), 1)
			if strings.HasSuffix(word, "!") {
				e.Key[0] = 1
			}
			s.add(author, e)
		}
	}
	return s
}

const orderedVersion = 3

// mergerOf returns a merger for a group whose history is the given one. An epoch that has the word "total" is
// ordered.
func mergerOf(n int, history string, self int) *Merger {
	var sent [][]uint64
	epochs := strings.Split(history, "/")
	for _, epoch := range epochs {
		sent = append(sent, make([]uint64, n))
		for word := range strings.FieldsSeq(strings.Replace(epoch, "total", "", 1)) {
			sent[len(sent)-1][word[0]-'a']++
		}
	}
	outcome := outcomeOf(n, sent...)
	for number, epoch := range epochs {
		if strings.Contains(epoch, "total") {
			outcome.Epochs[number].Version = orderedVersion
		}
	}
	return New(outcome, outcome.Seqs(), self)
}

// trace merges as far as it can, and returns the steps as words. A batch is written as for parseHistory, with
// a "?" if its step was unproven. A wait is written as its duration. The last word is "end" or "stuck".
func trace(t *testing.T, m *Merger, histories []*memberHistory) string {
	var words []string
	for now := start; len(words) < 50; {
		for member, s := range histories {
			s.answer(t, m, member)
		}
		switch step := m.Next(now); {
		case step.Kind == End:
			return strings.Join(append(words, "end"), " ")
		case step.Kind == Place:
			word := fmt.Sprintf("%c%d", 'a'+step.Author, step.Entry.FirstSeq)
			word += strings.Repeat("!", int(step.Entry.Key[0]))
			if step.Unproven {
				word += "?"
			}
			words = append(words, word)
		case step.Until.IsZero():
			return strings.Join(append(words, "stuck"), " ")
		default:
			words, now = append(words, step.Until.Sub(now).String()), step.Until
		}
	}
	return strings.Join(words, " ")
}
