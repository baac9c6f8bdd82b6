package signing

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

// These bytes are frozen, since members of different releases exchange them.
func TestTheBytesOfRequestsAndAnswers(t *testing.T) {
	id, m := keys.GroupID(bytes.Repeat([]byte("i"), 32)), proof.Message{Time: time.UnixMicro(300), Topic: "t", Data: []byte("data")}
	page := request{kind: askPage, epoch: 2, epochID: id, pageEpoch: 1, leading: true, topics: []string{"a*"}, ranges: []seqRange{{0, 0, 5}, {3, 7, 300}}}
	for want, got := range map[string][]byte{
		"\x01\x02" + string(id[:]) + "\x01\x01\x01\x02a*\x00\x00\x05\x03\x07\xac\x02": page.encode(),
		"\x02\x02" + string(id[:]) + "\x01\x04\x05":                                   request{kind: askProof, epoch: 2, epochID: id, ranges: []seqRange{{1, 4, 5}}}.encode(),
		"\x04\x09":          request{kind: askChain, epoch: 9}.encode(),
		"\xac\x02\x01tdata": appendMessage(nil, m),
		"\x09\x00\x00data":  appendMessage(nil, proof.Message{GroupIndex: 9, Data: m.Data}),
		"\x07\x02{}":        chainAnswer{7, [][]byte{[]byte("{}")}}.append(nil),
	} {
		if string(got) != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func FuzzRequest(f *testing.F) {
	f.Add(request{kind: askPage, epoch: 1, leading: true, topics: []string{"a", "b*"}, ranges: []seqRange{{0, 0, 5}, {2, 7, 9}}}.encode())
	f.Add(request{kind: askMessage, ranges: []seqRange{{1, 4, 5}}}.encode())
	f.Add(request{kind: askChain, epoch: 9}.encode())
	f.Fuzz(func(t *testing.T, record []byte) {
		q, err := decodeRequest(record)
		if err != nil {
			return
		}
		if !bytes.Equal(q.encode(), record) || q.pageEpoch > q.epoch || len(q.topics) > maxPatterns {
			t.Fatalf("accepted as %+v", q)
		}
		for i, r := range q.ranges {
			if at, _ := q.rangeOf(r.author); at != i || r.after > r.last || q.kind != askPage && r.last != r.after+1 {
				t.Fatalf("accepted the ranges %v", q.ranges)
			}
		}
	})
}

func FuzzAnswer(f *testing.F) {
	f.Add(appendMessage(make([]byte, 64), proof.Message{Time: time.UnixMicro(1e15), Topic: "t", Data: []byte("data")}))
	f.Add(make([]byte, 64))
	f.Add(chainAnswer{3, [][]byte{[]byte("{}"), nil}}.append(nil))
	f.Fuzz(func(t *testing.T, body []byte) {
		if signature, _, err := decodeSignature(askPage, false, body); err == nil && !bytes.Equal(signature[:], body) {
			t.Error("a signature does not encode to its bytes")
		}
		for _, ordered := range []bool{false, true} {
			if signature, m, err := decodeSignature(askMessage, ordered, body); err == nil && !bytes.Equal(appendMessage(signature[:], m), body) {
				t.Errorf("%+v does not encode to its bytes", m)
			}
		}
		if a, err := decodeChainAnswer(body); err == nil && (!bytes.Equal(a.append(nil), body) || len(a.links) > maxLinks) {
			t.Errorf("%+v does not encode to its bytes", a)
		}
	})
}

func FuzzLink(f *testing.F) {
	g := notary.New("test", "a", "b", "c", "d")
	g.Change("a", "b")
	c := membership.New(g.Files[0]).Next(make([]uint64, 4), g.Files[1])
	for _, file := range g.Files {
		f.Add(linkOf(file, signed.Succession{}, notary.Identity("a"), "a", "b", "z"))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		l, err := decodeLink(c, file)
		if err != nil {
			return
		}
		sameMember := func(a, b keys.Member) bool { return a.ID == b.ID && a.Name == b.Name }
		if !slices.EqualFunc(l.epoch.Members(), g.Files[0].Members(), sameMember) || l.epoch.Succession != "" || l.isWhole() {
			t.Errorf("accepted as %+v", l)
		}
		for signer := range l.signatures {
			if !c.Lists(0, signer) {
				t.Errorf("%s counts as a signer", signer)
			}
		}
	})
}
