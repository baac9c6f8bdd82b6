package signing

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/proof"
)

// outline returns the statement that q asks for, without its hashes. The epochs and authors in q must be in c.
func outline(c *membership.History, q request) signed.Messages {
	statement := signed.Messages{First: c.Epochs[0].ID, Signers: q.epoch, SignersID: c.Epochs[q.epoch].ID, Topics: q.topics}
	if q.kind == askPage {
		statement.Page = describePage(c, q)
	}
	for _, r := range q.ranges {
		sender := c.Roster[r.author]
		statement.Lines = append(statement.Lines, signed.Line{Sender: sender.ID, Name: sender.Name, After: r.after, Last: r.last})
	}
	return statement
}

// seqsAtStart returns every sender's last seq before an epoch began.
func seqsAtStart(c *membership.History, epoch uint64) signed.Seqs {
	seqs := signed.Seqs{}
	for _, e := range c.Epochs[:epoch] {
		for member, sent := range e.Sent {
			seqs[c.Roster[e.Authors[member]].ID] += sent
		}
	}
	return seqs
}

// digest works out the statement that q asks for, from the batches that hold its ranges. Each author's batches
// must be in order. If keep is set, digest also returns the messages that the statement covers, in the order of
// the batches.
func digest(c *membership.History, q request, batches []store.Batch, read func(store.Batch) ([]byte, error), keep bool) (signed.Messages, []proof.Message, error) {
	statement, hashers := outline(c, q), make([]signed.Hasher, len(q.ranges))
	var messages []proof.Message
	whole := keep && q.kind == askPage && len(q.topics) == 0
	if whole {
		count := 0
		for _, r := range q.ranges {
			count += int(r.last - r.after)
		}
		messages = make([]proof.Message, 0, count)
	}
	for _, b := range batches {
		plaintext, err := read(b)
		if err != nil {
			return signed.Messages{}, nil, err
		}
		i, _ := q.rangeOf(b.Author)
		line, version, ordered := &statement.Lines[i], c.Epochs[b.Epoch].Version, c.Epochs[b.Epoch].Ordered()
		m := proof.Message{Index: b.FirstIndex, Sender: line.Sender, Name: line.Name, Seq: b.FirstSeq, Time: version.Time(plaintext)}
		selected := q.topics.Selects("")
		for walk := version.Walk(plaintext); walk.More() && m.Seq <= line.Last; m.Index, m.Seq = m.Index+1, m.Seq+1 {
			name, start, end := walk.Next(plaintext)
			if name != m.Topic {
				m.Topic, selected = name, q.topics.Selects(name)
			}
			if m.Seq <= line.After || !selected {
				continue
			}
			m.Data = plaintext[start:end:end]
			if ordered {
				m.GroupIndex = m.Index
			}
			hashers[i].Add(m.Seq, m.Time, m.GroupIndex, m.Topic, m.Data)
			if keep && !whole { // a few messages must not keep their whole batch in memory
				m.Data = bytes.Clone(m.Data)
			}
			if keep {
				messages = append(messages, m)
			}
		}
	}
	for i := range hashers {
		statement.Lines[i].Hash = hashers[i].Sum()
	}
	return statement, messages, nil
}

// rangeOf returns where an author's range is in q.ranges, or where it belongs.
func (q request) rangeOf(author int) (i int, found bool) {
	return slices.BinarySearchFunc(q.ranges, author, func(r seqRange, author int) int { return cmp.Compare(r.author, author) })
}
