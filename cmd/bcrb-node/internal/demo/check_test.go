package demo

import (
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/node"
)

func TestChecks(t *testing.T) {
	message := func(name string, seq uint64, text string) node.Message {
		return node.Message{Name: name, Seq: seq, Data: []byte(text)}
	}
	var (
		question = message("a", 1, "question")
		aside    = message("a", 2, "aside") // concurrent with the answer
		answer   = message("b", 1, "answer")
		invented = message("b", 2, "invented")
		outsider = message("faulty", 1, "anything")
	)
	// Only c had delivered the question when b answered it: b heard of it
	// outside the group, which the order must cover too.
	sent := []Sent{
		{Name: "a", Seq: 1, Data: question.Data},
		{Name: "a", Seq: 2, Data: aside.Data},
		{Name: "b", Seq: 1, Data: answer.Data, Seen: map[string]uint64{"c": 1}},
	}
	type history = []node.Message
	good := history{question, aside, answer, outsider}

	for _, test := range []struct {
		name                        string
		atB                         history
		agreement, integrity, order string
	}{
		{name: "same order", atB: good},
		{name: "concurrent messages swapped", atB: history{outsider, question, answer, aside}},
		{name: "answer before question", atB: history{answer, question, aside, outsider},
			order: "b delivered b's message 1 ahead of a's message 1, which c had delivered"},
		{name: "sender's order broken", atB: history{aside, question, answer, outsider},
			order: "a's message 2 where message 1 was due"},
		{name: "lost", atB: history{question, answer, outsider},
			agreement: "a delivered a's message 2 and b did not", integrity: "b never delivered a's message 2"},
		{name: "repeated", atB: history{question, aside, answer, answer, outsider},
			integrity: "twice", order: "where message 2 was due"},
		{name: "changed", atB: history{question, message("a", 2, "other"), answer, outsider},
			agreement: "different versions", integrity: "a never published"},
		{name: "forged", atB: history{question, aside, answer, outsider, invented},
			agreement: "b delivered b's message 2 and a did not", integrity: "b never published"},
		{name: "equivocation", atB: history{question, aside, answer, message("faulty", 1, "else")},
			agreement: "different versions of faulty's message 1"},
	} {
		t.Run(test.name, func(t *testing.T) {
			transcript := Transcript{Sent: sent, Delivered: map[string][]node.Message{"a": good, "b": test.atB, "c": good}}
			expect(t, "agreement", transcript.CheckAgreement(), test.agreement)
			expect(t, "integrity", transcript.CheckIntegrity(), test.integrity)
			expect(t, "order", transcript.CheckOrder(), test.order)

			var out strings.Builder
			broken := test.agreement+test.integrity+test.order != ""
			if err := transcript.Report(&out); (err != nil) != broken || strings.Contains(out.String(), "FAILED") != broken {
				t.Errorf("Report returned %v and wrote:\n%s", err, &out)
			}
		})
	}
}

func expect(t *testing.T, check string, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("%s: got %v, want %q", check, err, want)
	}
}
