package proof_test

import (
	"encoding/json"
	"strings"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/proof"
)

var (
	founders  = []string{"alice", "bob", "carol", "dave"} // by number: carol, dave, alice, bob
	newcomers = []string{"erin", "frank", "grace", "heidi"}
	thieves   = []string{"mallory"}

	alice, bob = notary.Identity("alice").ID(), notary.Identity("bob").ID()
)

// founded returns a group in epoch 0, with four messages.
func founded() *notary.Group {
	g := notary.New("team", founders...)
	g.Publish("alice", "news", "hello")
	g.Publish("bob", "", "\xff\x00")
	g.Publish("alice", "bids/1", "100 €")
	g.Publish("bob", "news", "")
	return g
}

// replaced returns the same group in epoch 1. All founders have left, and erin has sent the fifth message.
func replaced() *notary.Group {
	g := founded()
	g.Change(newcomers...)
	g.Publish("erin", "news", "hi")
	return g
}

// ordered returns a group like the founded one, whose epoch is ordered.
func ordered() *notary.Group {
	g := founded()
	for i := range g.Messages {
		g.Messages[i].GroupIndex = g.Messages[i].Index
	}
	return g
}

func fingerprint(g *notary.Group, epoch int) string { return g.Chain[epoch].ID().Fingerprint() }

func shows(labels ...string) outcome { return outcome{Shown: labels} }
func refused(code string) outcome    { return outcome{Error: code} }

var forged, untrusted, malformed, gap = refused("forged"), refused("untrusted"), refused("malformed"), refused("gap")

// replace replaces the first old in text, which must be there.
func replace(text, old, with string) string {
	if !strings.Contains(text, old) {
		panic("no " + old + " in " + text)
	}
	return strings.Replace(text, old, with, 1)
}

func compact[T any](value T) string { return string(must(json.Marshal(value))) }

// resign has enough members of an epoch sign a changed statement, as a thief of their keys could.
func resign(e proof.Epoch, note string, change func(*signed.Messages)) string {
	s := must(signed.ParseMessages(signed.TextOf(note)))
	change(&s)
	return notary.Note(e, s.Text())
}

// respell is like resign, for changes that the statement's type cannot express.
func respell(e proof.Epoch, note, old, with string) string {
	return notary.Note(e, replace(signed.TextOf(note), old, with))
}

// at returns the cursor with the given seqs of the three senders.
func at(alice, bob, erin uint64) map[string]uint64 {
	cursor := map[string]uint64{}
	for name, seq := range map[string]uint64{"alice": alice, "bob": bob, "erin": erin} {
		if seq > 0 {
			cursor[notary.Identity(name).ID().String()] = seq
		}
	}
	return cursor
}
