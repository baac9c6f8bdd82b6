package main

import (
	"os"
	"path/filepath"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/bcrb-net/bcrb/internal/lab/notary"
)

// "notarize DIR FILE MEMBER..." makes a group of those members, in which the first sends the file. Four others
// then replace them all. It writes DIR/epochN.toml for both epochs, each one's proof as DIR/proofN.json, and its
// page as DIR/pageN.jsonl. It sets $FINGERPRINTN and $IDN.
func scriptNotarize(ts *testscript.TestScript, _ bool, args []string) {
	g := notary.New("team", args[2:]...)
	g.Publish(args[2], "news", ts.ReadFile(args[1]))
	dir := ts.MkAbs(args[0])
	ts.Check(os.Mkdir(dir, 0o755))
	for _, epoch := range []string{"0", "1"} {
		ts.Check(os.WriteFile(filepath.Join(dir, "epoch"+epoch+".toml"), g.Files[len(g.Files)-1].Marshal(), 0o644))
		ts.Check(os.WriteFile(filepath.Join(dir, "proof"+epoch+".json"), g.Proof(1).Marshal(), 0o644))
		page, _ := g.Page(0, 1).MarshalJSON()
		ts.Check(os.WriteFile(filepath.Join(dir, "page"+epoch+".jsonl"), append(page, '\n'), 0o644))
		ts.Setenv("FINGERPRINT"+epoch, g.Latest().ID().Fingerprint())
		ts.Setenv("ID"+epoch, g.Latest().ID().String())
		g.Change("erin", "frank", "grace", "heidi")
	}
}
