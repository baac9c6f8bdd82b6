package proof_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/proof"
)

var update = flag.Bool("update", false, "rewrite the files in testdata")

const vectorsFile = "testdata/vectors.jsonl"

// A vector is one line of vectorsFile; docs/formats.md explains its fields. The cases are in proof_cases_test.go
// and page_cases_test.go, where each outcome is written out, and not taken from the verifier.
type vector struct {
	Name  string `json:"name"`
	Trust string `json:"trust"`
	outcome
	Proof string `json:"proof,omitempty"`

	After        map[string]uint64 `json:"after,omitzero"`
	BelieveStart bool              `json:"believe_start,omitempty"`
	Group        string            `json:"group,omitempty"`
	Topics       []string          `json:"topics,omitempty"`
	Cursor       map[string]uint64 `json:"cursor,omitempty"`
	Saved        string            `json:"saved,omitempty"`
	Steps        []step            `json:"steps,omitempty"`
}

type step struct {
	outcome
	Page string `json:"page"`
}

type outcome struct {
	Error string   `json:"error,omitempty"`
	Shown []string `json:"shown,omitempty"`
}

func outcomeOf(shown []proof.Message, err error) (o outcome) {
	for code, kind := range map[string]error{
		"forged": proof.ErrForged, "gap": proof.ErrGap, "rival": proof.ErrRival, "too-early": proof.ErrTooEarly, "untrusted": proof.ErrUntrusted,
	} {
		if errors.Is(err, kind) {
			o.Error += code
		}
	}
	if err != nil && o.Error == "" {
		o.Error = "malformed"
	}
	for _, m := range shown {
		o.Shown = append(o.Shown, fmt.Sprint(m.Name, " ", m.Seq))
	}
	return o
}

func (o outcome) check(t *testing.T, shown []proof.Message, err error) {
	t.Helper()
	if got := outcomeOf(shown, err); got.Error != o.Error || !slices.Equal(got.Shown, o.Shown) {
		t.Errorf("got %q (%v), want %q", got, err, o)
	}
}

func readVectors() (vectors []vector) {
	for line := range bytes.Lines(must(os.ReadFile(vectorsFile))) {
		var v vector
		must(0, json.Unmarshal(line, &v))
		vectors = append(vectors, v)
	}
	return vectors
}

// The vectors are read from their file, so a fault that makers and verifiers share cannot hide.
func TestVectors(t *testing.T) {
	for _, v := range readVectors() {
		t.Run(v.Name, func(t *testing.T) {
			if v.Proof != "" {
				shown, err := verifyFile(v.Trust, []byte(v.Proof))
				v.check(t, shown, err)
				return
			}
			verifier := v.newVerifier()
			for _, s := range v.Steps {
				shown, err := verifyPage(verifier, s.Page)
				s.check(t, shown, err)
			}
			if got := verifier.Cursor(); !maps.Equal(got, parseSeqs(v.Cursor)) {
				t.Errorf("the cursor is %v, want %v", got, v.Cursor)
			}
			if got := verifier.Trust().String(); v.Saved != "" && got != v.Saved {
				t.Errorf("the epoch to save is %s, want %s", got, v.Saved)
			}
		})
	}
}

func (v vector) newVerifier() *proof.Verifier {
	return must(proof.NewVerifier(must(proof.ParseTrust(v.Trust)), proof.Query{After: parseSeqs(v.After), BelieveStart: v.BelieveStart, Group: v.Group, Topics: v.Topics}))
}

func verifyFile(trusted string, file []byte) ([]proof.Message, error) {
	trust, err := proof.ParseTrust(trusted)
	if err != nil {
		return nil, err
	}
	p, err := proof.Parse(file)
	if err != nil {
		return nil, err
	}
	if _, err := p.Verify(trust); err != nil {
		return nil, err
	}
	return []proof.Message{p.Message}, nil
}

func verifyPage(v *proof.Verifier, line string) ([]proof.Message, error) {
	var page proof.Page
	if err := page.UnmarshalJSON([]byte(line)); err != nil {
		return nil, err
	}
	return v.Verify(page)
}

func parseSeqs(texts map[string]uint64) map[peer.ID]uint64 {
	if texts == nil {
		return nil
	}
	seqs := map[peer.ID]uint64{}
	for text, seq := range texts {
		seqs[must(peer.Decode(text))] = seq
	}
	return seqs
}

func TestTestdataIsUpToDate(t *testing.T) {
	var lines []byte
	for _, v := range slices.Concat(proofCases(), fileCases(), signatureCases(), chainCases(), pageCases(), lineCases(), statementCases(), orderedCases(), successionCases()) {
		lines = append(append(lines, must(json.Marshal(v))...), '\n')
	}
	for file, want := range map[string][]byte{vectorsFile: lines, "testdata/proof.json": replaced().Proof(1).Marshal()} {
		if *update {
			must(0, os.WriteFile(file, want, 0o644))
		} else if !bytes.Equal(must(os.ReadFile(file)), want) {
			t.Errorf("%s differs from the cases; the format is released, so run with -update only to add cases", file)
		}
	}
}

func TestTheExamplesInTheManualAreTrue(t *testing.T) {
	g, page := replaced(), string(must(os.ReadFile("../docs/formats.md")))
	const hashed = "01 c084beb184e99103 00 046e657773 0568656c6c6f"
	for _, example := range []string{g.Chain[1].Succession, hashed + "\n", g.Proof(1).Statement, signed.TextOf(g.Page(4, 5, "news").Statement)} {
		if !strings.Contains(page, "```\n"+example+"```") {
			t.Errorf("docs/formats.md lacks\n%s", example)
		}
	}
	if sum := sha256.Sum256(must(hex.DecodeString(strings.ReplaceAll(hashed, " ", "")))); !strings.Contains(g.Proof(1).Statement, hex.EncodeToString(sum[:])) {
		t.Error("the statement does not have the hash of those bytes")
	}
}

// scripts/examples/test_web_proof.py does the same in Chromium.
func TestJavaScriptAgreesWithTheVectors(t *testing.T) {
	if exec.Command("node", "-e", `process.exit(globalThis.crypto?.subtle ? 0 : 1)`).Run() != nil {
		t.Skip("this needs Node.js 20 or later")
	}
	module := func(path string) string {
		return "data:text/javascript;base64," + base64.StdEncoding.EncodeToString(must(os.ReadFile(path)))
	}
	node := exec.Command("node", "--input-type=module", "--no-warnings")
	node.Stdin = strings.NewReader(fmt.Sprintf(`
		import { readFileSync } from "node:fs";
		import * as module from %q;
		import { runVectors } from %q;
		console.log(JSON.stringify(await runVectors(module, readFileSync(%q, "utf8"))));`,
		module("../examples/web/proof.js"), module("../scripts/examples/proof_vectors.js"), vectorsFile))
	got, err := node.CombinedOutput()
	if want := fmt.Sprintf(`{"count":%d,"failures":[]}`+"\n", len(readVectors())); err != nil || string(got) != want {
		t.Errorf("got %.4000s (%v)", got, err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
