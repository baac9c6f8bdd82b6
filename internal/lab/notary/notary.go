// Package notary makes proofs and pages without nodes. It holds the keys of every member of a made-up group, so
// a test can have them sign the truth or any lie. Equal calls give equal bytes.
package notary

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

// Identity returns the identity whose Ed25519 seed is the SHA-256 of its name.
func Identity(name string) *keys.Identity {
	seed := sha256.Sum256([]byte(name))
	return must(keys.IdentityFromKey(name, must(crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed[:])))))
}

// A Group is a group's whole history. Its last epoch is running.
type Group struct {
	Files    []*keys.Group // by epoch
	Chain    proof.Chain
	Messages []proof.Message // Index counts from 1

	starts []int // by epoch: how many messages came before it
}

// New returns a group in epoch 0, with a salt of zeros.
func New(name string, members ...string) *Group {
	file := groupFile(name, "epoch = 0", members)
	return &Group{Files: []*keys.Group{file}, Chain: proof.Chain{proof.NewEpoch(file, "")}, starts: []int{0}}
}

func groupFile(name, lineage string, members []string) *keys.Group {
	text := fmt.Sprintf("version = 2\nname = %q\nsalt = \"%064d\"\n%s\n", name, 0, lineage)
	for _, m := range members {
		text += fmt.Sprintf("[[members]]\nname = %q\nid = %q\n", m, Identity(m).ID())
	}
	return must(keys.ParseGroup([]byte(text)))
}

// Clone returns a copy that can go on differently.
func (g *Group) Clone() *Group {
	return &Group{slices.Clone(g.Files), slices.Clone(g.Chain), slices.Clone(g.Messages), slices.Clone(g.starts)}
}

// Latest returns the running epoch.
func (g *Group) Latest() proof.Epoch { return g.Chain[len(g.Chain)-1] }

// Change ends the running epoch, and starts one with the given members.
func (g *Group) Change(members ...string) {
	old := g.Latest()
	lineage := fmt.Sprintf("epoch = %d\nfirst = %q\nfollows = %q", old.Number()+1, old.FirstID(), old.ID())
	file := groupFile(old.Name(), lineage, members)
	succession := signed.Succession{From: old.ID(), To: file.ID(), Last: g.Seqs(len(g.Messages))}
	g.Files, g.starts = append(g.Files, file), append(g.starts, len(g.Messages))
	g.Chain = append(g.Chain, proof.NewEpoch(file, Note(old, succession.Text())))
}

// Publish adds a message. Its time is as many seconds into 2026 as its index.
func (g *Group) Publish(sender, topic, text string) {
	id, index := Identity(sender).ID(), len(g.Messages)+1
	g.Messages = append(g.Messages, proof.Message{
		Index: uint64(index), Sender: id, Name: sender, Seq: g.Seqs(index - 1)[id] + 1, Topic: topic,
		Time: time.Date(2026, 1, 1, 0, 0, index, 0, time.UTC), Data: []byte(text),
	})
}

// Seqs returns the cursor after the message with the given index.
func (g *Group) Seqs(index int) signed.Seqs {
	seqs := signed.Seqs{}
	for _, m := range g.Messages[:index] {
		seqs[m.Sender] = m.Seq
	}
	return seqs
}

// Statement returns the running epoch's statement for the page with the indexes above after and up to last, and
// the messages that the topics select. The page is ordered if its messages have a GroupIndex.
func (g *Group) Statement(after, last int, topics ...string) (signed.Messages, []proof.Message) {
	epoch := len(g.starts) - 1
	for g.starts[epoch] > after {
		epoch--
	}
	page := &signed.Page{Epoch: uint64(epoch), Floor: g.Seqs(g.starts[epoch])}
	if after < last && g.Messages[after].GroupIndex != 0 {
		page.AfterIndex, page.LastIndex, page.Floor = uint64(after), uint64(last), g.Seqs(after)
	}
	lines, selected := map[peer.ID]signed.Line{}, []proof.Message(nil)
	before := g.Seqs(after)
	for _, m := range g.Messages[after:last] {
		lines[m.Sender] = signed.Line{Sender: m.Sender, Name: m.Name, After: before[m.Sender], Last: m.Seq}
		if topic.Filter(topics).Selects(m.Topic) {
			selected = append(selected, m)
		}
	}
	e := g.Latest()
	s := signed.Messages{First: e.FirstID(), Signers: e.Number(), SignersID: e.ID(), Topics: topics, Page: page}
	for _, sender := range slices.Sorted(maps.Keys(lines)) {
		s.Lines = append(s.Lines, lines[sender])
	}
	Rehash(s, selected)
	return s, selected
}

// Rehash sets the hashes of a statement's lines to those of the messages.
func Rehash(s signed.Messages, messages []proof.Message) {
	for i, l := range s.Lines {
		var h signed.Hasher
		for _, m := range messages {
			if m.Sender == l.Sender {
				h.Add(m.Seq, m.Time, m.GroupIndex, m.Topic, m.Data)
			}
		}
		s.Lines[i].Hash = h.Sum()
	}
}

// Page returns the signed page for [Group.Statement], with the whole chain.
func (g *Group) Page(after, last int, topics ...string) proof.Page {
	s, messages := g.Statement(after, last, topics...)
	return proof.Page{Chain: slices.Clone(g.Chain), Messages: messages, Statement: Note(g.Latest(), s.Text())}
}

// Proof returns the running epoch's proof of the message with the given index.
func (g *Group) Proof(index int) *proof.Proof {
	s, messages := g.Statement(index-1, index)
	s.Page, messages[0].Index = nil, 0
	return &proof.Proof{Message: messages[0], Statement: Note(g.Latest(), s.Text()), Chain: slices.Clone(g.Chain)}
}

// Note has the first f+1 members of an epoch sign any text.
func Note(e proof.Epoch, text string) string {
	signatures := map[peer.ID]signed.Signature{}
	for _, m := range e.Members()[:e.Faults()+1] {
		signatures[m.ID] = signed.Signature(must(Identity(m.Name).PrivKey().Sign([]byte(text))))
	}
	return signed.Join(text, e.Members(), signatures)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
