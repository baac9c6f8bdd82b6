package proof

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/format/topic"
)

// A Message is one of a group's messages. A statement proves all of its fields but Index.
type Message struct {
	// Index is the message's position at the source of a page. It is only that source's word, unless the message
	// has a GroupIndex: a verifier refuses a page in which the two differ. It is 0 in a proof.
	Index uint64
	// Sender and Name identify the member that published the message.
	Sender peer.ID
	Name   string
	// Seq is the message's position among its sender's messages, from 1.
	Seq uint64
	// Topic is empty unless the sender gave one.
	Topic string
	// Time is what the sender said that its clock showed, or zero. Nobody has checked that clock.
	Time time.Time
	// Data is the payload.
	Data []byte
	// GroupIndex is the message's index at every member, if its epoch has a total order. Otherwise it is 0.
	GroupIndex uint64
}

// checkMessages checks that messages are exactly what a statement's lines cover. A message may lack its name.
func checkMessages(lines []signed.Line, messages []Message) error {
	type sender struct {
		signed.Line // After moves on with each message
		signed.Hasher
	}
	senders := make(map[peer.ID]*sender, len(lines))
	for _, l := range lines {
		senders[l.Sender] = &sender{Line: l}
	}
	var s *sender
	var goodTime time.Time
	var goodTopic string
	for i := range messages {
		m := &messages[i]
		// Neighbours mostly share their sender, time and topic, so each is looked at only when it changes.
		if s == nil || m.Sender != s.Sender {
			s = senders[m.Sender]
		}
		switch {
		case s == nil || m.Seq <= s.After || m.Seq > s.Last:
			return fmt.Errorf("%w: seq %d of %s is repeated, out of order, or outside the statement", ErrForged, m.Seq, m.Sender)
		case m.Name != s.Name && m.Name != "":
			return fmt.Errorf("%w: the sender %s is %s, and not %.64q", ErrForged, m.Sender, s.Name, m.Name)
		// An invalid time or topic could give the same hash as a valid one, so the hash alone would not catch it.
		case m.Time != goodTime && !validTime(m.Time), m.Topic != goodTopic && !topic.Valid(m.Topic):
			return fmt.Errorf("%w: seq %d of %s has a time or a topic that no message can have", ErrForged, m.Seq, s.Name)
		}
		s.After, goodTime, goodTopic = m.Seq, m.Time, m.Topic
		s.Add(m.Seq, m.Time, m.GroupIndex, m.Topic, m.Data)
	}
	for _, l := range lines {
		if senders[l.Sender].Sum() != l.Hash {
			return fmt.Errorf("%w: what is shown as sent by %s is not what the members signed", ErrForged, l.Name)
		}
	}
	return nil
}

// validTime reports whether t is zero, or a whole number of microseconds that a batch can hold.
func validTime(t time.Time) bool {
	micros := t.UnixMicro()
	return t.IsZero() || micros > 0 && micros <= signed.MaxNumber && t.Equal(time.UnixMicro(micros))
}

const timeLayout = "2006-01-02T15:04:05.000000Z"

// messageJSON has the fields of a message in the HTTP API.
type messageJSON struct {
	Index      uint64  `json:"index,omitempty"`
	Sender     string  `json:"sender"`
	Name       string  `json:"name"`
	Seq        uint64  `json:"seq"`
	Text       *string `json:"text,omitempty"`
	Bytes      *string `json:"bytes,omitempty"`
	Topic      string  `json:"topic"`
	Time       string  `json:"time,omitempty"`
	GroupIndex uint64  `json:"group_index,omitempty"`
}

// MarshalJSON returns the message in the form that docs/formats.md gives.
func (m Message) MarshalJSON() ([]byte, error) { return json.Marshal(m.toJSON()) }

// UnmarshalJSON reads what [Message.MarshalJSON] wrote.
func (m *Message) UnmarshalJSON(data []byte) (err error) {
	var j messageJSON
	if err = json.Unmarshal(data, &j); err == nil {
		*m, err = j.parse()
	}
	return err
}

func (m Message) toJSON() messageJSON {
	j := messageJSON{Index: m.Index, Sender: m.Sender.String(), Name: m.Name, Seq: m.Seq, Topic: m.Topic, GroupIndex: m.GroupIndex}
	if utf8.Valid(m.Data) {
		j.Text = new(string(m.Data))
	} else {
		j.Bytes = new(base64.StdEncoding.EncodeToString(m.Data))
	}
	if !m.Time.IsZero() {
		j.Time = m.Time.UTC().Format(timeLayout)
	}
	return j
}

func (j messageJSON) parse() (Message, error) {
	m := Message{Index: j.Index, Name: j.Name, Seq: j.Seq, Topic: j.Topic, GroupIndex: j.GroupIndex}
	var ok bool
	if m.Sender, ok = signed.ParsePeer(j.Sender); !ok {
		return Message{}, fmt.Errorf("the sender %.80q is not a member's peer ID", j.Sender)
	}
	if max(j.Index, j.Seq, j.GroupIndex) > signed.MaxNumber {
		return Message{}, errors.New("a message's numbers must be below 2^53")
	}
	if j.Time != "" {
		if m.Time, _ = time.Parse(timeLayout, j.Time); m.Time.IsZero() || !validTime(m.Time) || m.Time.Format(timeLayout) != j.Time {
			return Message{}, fmt.Errorf("the time %.80q is not like %s, or is out of range", j.Time, timeLayout)
		}
	}
	switch {
	case (j.Text == nil) == (j.Bytes == nil):
		return Message{}, errors.New("a message must have either text or bytes")
	case j.Text != nil:
		m.Data = []byte(*j.Text)
	default:
		if m.Data, _ = base64.StdEncoding.DecodeString(*j.Bytes); base64.StdEncoding.EncodeToString(m.Data) != *j.Bytes {
			return Message{}, errors.New("the message's bytes are not in standard base64")
		}
	}
	return m, nil
}
