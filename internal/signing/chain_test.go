package signing

import (
	"encoding/json"
	"errors"
	"maps"
	"math"
	"os"
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

// linkOf returns the file of a link in which one signer has signed under each of the names.
func linkOf(ended *keys.Group, succession signed.Succession, signer *keys.Identity, names ...string) []byte {
	f, signature := linkFile{linkVersion, proof.NewEpoch(ended, ""), map[string][]byte{}}, signed.Sign(signer, succession)
	for _, name := range names {
		f.Signatures[name] = signature[:]
	}
	return must(json.Marshal(f))
}

func (w *world) awaitChain(nodes ...*node) {
	w.Helper()
	for _, n := range nodes {
		w.until(n.id.Name()+" has the whole chain", func() bool { return n.Progress().Start == 0 })
	}
}

func TestBadLinksAreNotStored(t *testing.T) {
	simulate(t, 4, func(w *world) {
		w.say("first")
		founders, ended := slices.Clone(w.nodes), w.group()
		a, liar, newcomer := founders[0], founders[1], w.newNode()
		for _, n := range founders {
			w.answerWith(n, func(request) []byte { return nil })
		}
		w.change(w.nodes...)
		truth := signed.Succession{From: ended.ID(), To: w.group().ID(), Last: signed.Seqs{ended.Member(0).ID: 1}}
		rival, early := truth, truth
		rival.To[0]++
		early.Last = nil
		other := must(keys.NewGroup("test", membersOf(founders[1:2])))
		for name, file := range map[string][]byte{
			"no JSON":                  []byte("{"),
			"a rival succession":       linkOf(ended, rival, liar.id, "b"),
			"an earlier end":           linkOf(ended, early, liar.id, "b"),
			"other members' names":     linkOf(ended, truth, liar.id, "b", "c", "d"),
			"the liar's own group":     linkOf(other, truth, liar.id, "b"),
			"an epoch that is running": linkOf(w.group(), truth, liar.id, "b"),
		} {
			for _, n := range []*node{a, newcomer} {
				before := n.chain.link(0)
				check(w, n.takeLinks(1, reply{from: liar.id.ID(), body: chainAnswer{math.MaxUint64, [][]byte{file}}.append(nil)}))
				if n.chain.link(0) != before || len(n.Progress().FinalBelow) > 0 {
					w.Errorf("%s has taken a link with %s", n.id.Name(), name)
				}
			}
		}

		check(w, newcomer.takeLinks(1, reply{body: chainAnswer{links: [][]byte{linkOf(ended, truth, liar.id, "b", "e")}}.append(nil)}))
		if p := newcomer.Progress(); p.Start != 1 || len(p.Signers[0]) != 1 {
			w.Errorf("with one good signature, the progress is %+v", p)
		}
		w.countRequests(a)
		w.awaitChain(newcomer)
		check(w, newcomer.chain.upTo(w.group(), 0).CheckLinks())
	})
}

func TestAMemberThatRejoinedDoesNotSignForTheEpochThatItLost(t *testing.T) {
	simulate(t, 4, func(w *world) {
		a, b := w.nodes[0], w.nodes[1]
		for _, n := range w.nodes {
			w.answerWith(n, func(request) []byte { return nil })
		}
		w.change(w.nodes...)
		b.stop()
		b.home = w.TempDir()
		w.create(b, a.data.Membership())
		check(w, b.Record(w.epochs[0]))
		if signers := b.Progress().Signers[0]; len(signers) > 0 {
			w.Errorf("%v have signed", signers)
		}
	})
}

func TestALeaverGetsNoLinkFromAfterItsLastEpoch(t *testing.T) {
	simulate(t, 4, func(w *world) {
		a, leaver := w.nodes[0], w.nodes[3]
		for range 3 {
			w.change(w.nodes[:3]...)
		}
		w.awaitChain(a)
		for asker, want := range map[*node]int{leaver: 1, w.nodes[1]: 3} {
			body := must(asker.exchange(w.Context(), a.id.ID(), request{kind: askChain, epoch: 3}))
			if got := len(must(decodeChainAnswer(body)).links); got != want {
				w.Errorf("%s gets %d links", asker.id.Name(), got)
			}
		}
	})
}

func TestALongChainIsCopiedAndSurvivesFilesThatCannotBeRead(t *testing.T) {
	simulate(t, 1, func(w *world) {
		w.say("first")
		a := w.nodes[0]
		for range maxLinks + 2 {
			w.change(a)
		}
		b := w.newNode()
		w.change(a, b)
		w.awaitChain(b)
		links := maps.Clone(b.chain.links)

		a.stop()
		b.stop()
		path := home.ChainFile(b.home, 3, w.epochs[3].ID())
		check(w, errors.Join(os.Remove(path), os.Symlink(path, path)))
		w.start(b)
		if start := b.Progress().Start; start != 4 || b.chain.link(2).note != links[2].note {
			w.Fatalf("the chain starts at epoch %d", start)
		}
		check(w, os.Remove(path))
		w.start(a)
		w.awaitChain(b)
		w.requireProof(b, 1, "first")
	})
}
