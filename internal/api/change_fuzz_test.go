package api

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/bcrb-net/bcrb/keys"
)

// FuzzChange checks that only one whole JSON value is taken, and no member twice.
func FuzzChange(f *testing.F) {
	line := fmt.Sprintf("erin=/ip4/127.0.0.1/tcp/4001/p2p/%s", must(keys.NewIdentity("erin")).ID())
	good := fmt.Appendf(nil, `{"add":[%q,%[1]q],"remove":["dave"]}`, line)
	if _, _, err := parseChange(good); err != nil {
		f.Fatal(err)
	}
	for _, seed := range [][]byte{good, []byte(`{} {}`), []byte(`null`), []byte(`{"add":[""]}`)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		add, _, err := parseChange(body)
		if err != nil {
			return
		}
		if !json.Valid(body) {
			t.Fatalf("took %q", body)
		}
		if len(add) > 0 {
			if _, err := keys.NewGroup("test", add); err != nil {
				t.Fatalf("%q adds members that no group can have: %v", body, err)
			}
		}
	})
}
