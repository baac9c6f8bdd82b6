package signing

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/proof"
)

// forgery returns a node's good signature for a message that was never sent, and that message if it is asked for.
func forgery(n *node, q request) []byte {
	statement, m := outline(n.data.Membership(), q), proof.Message{Data: []byte("forged")}
	var h signed.Hasher
	h.Add(q.ranges[0].last, m.Time, 0, "", m.Data)
	statement.Lines[0].Hash = h.Sum()
	signature := signed.Sign(n.id, statement)
	answer := append([]byte{0}, signature[:]...)
	if q.kind == askMessage {
		answer = appendMessage(answer, m)
	}
	return answer
}

func TestLyingSignersCostNoTimeAndAreNamed(t *testing.T) {
	for _, lie := range []struct {
		name, reason string
		answer       func(*node, request) []byte
	}{
		{"silence", "no answer", func(*node, request) []byte { return nil }},
		{"a signature of zeros", "gave a false signature", func(*node, request) []byte { return make([]byte, 65) }},
		{"a short answer", "gave a false signature", func(*node, request) []byte { return []byte{0} }},
		{"a long answer", "gave a false signature", func(*node, request) []byte { return make([]byte, 66) }},
		{"a rival statement", "gave a false signature", forgery},
		{"a false refusal", "not that far yet", func(*node, request) []byte { return []byte{byte(errBehind)} }},
		{"an unknown refusal", "refused the request", func(*node, request) []byte { return []byte{200} }},
	} {
		t.Run(lie.name, func(t *testing.T) {
			simulate(t, 7, func(w *world) {
				w.say("true")
				asker := w.members[0]
				mislead := func(liars []*node) {
					for _, n := range liars {
						w.answerWith(n, func(q request) []byte { return lie.answer(n, q) })
					}
				}
				mislead(w.members[1:3]) // the first that are asked
				began := time.Now()
				w.requireProof(asker, 1, "true")
				v := must(asker.vouch(w.Context(), asker.other, w.proofRequest(askMessage, 1), nil))
				if took := time.Since(began); string(v.messages[0].Data) != "true" || took >= hedgeDelay {
					w.Errorf("after %v, the members vouch for %q", took, v.messages[0].Data)
				}

				mislead(w.members[3:6])
				_, err := asker.Prove(w.Context(), asker.id.ID(), 1)
				if !errors.Is(err, ErrTooFewSigners) || !strings.Contains(err.Error(), lie.reason) {
					w.Errorf("with five liars: %v", err)
				}
			})
		})
	}
}

func TestSignaturesOfDifferentMessagesDoNotAddUp(t *testing.T) {
	simulate(t, 4, func(w *world) {
		w.say("true")
		asker, liar := w.nodes[0], w.nodes[1]
		w.answerWith(liar, func(q request) []byte { return forgery(liar, q) })
		w.nodes[2].stop()
		_, err := asker.vouch(w.Context(), asker.other, w.proofRequest(askMessage, 1), nil)
		if !errors.Is(err, ErrTooFewSigners) || !strings.Contains(err.Error(), "signed different messages") {
			w.Error(err)
		}
	})
}
