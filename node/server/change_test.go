package server

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"

	"github.com/bcrb-net/bcrb/keys"
)

func TestBadChangesAreRefusedWithTheirCodes(t *testing.T) {
	s := readyServer(t)
	foreign := must(keys.NewGroup("other", s.node.Group().Members())).Renewal()
	for _, bad := range []struct{ method, target, body, code, says string }{
		{http.MethodPost, "/v1/successors", "", "bad_request", "one JSON object"},
		{http.MethodPost, "/v1/successors", "null", "bad_request", "one JSON object"},
		{http.MethodPost, "/v1/successors", `{"remov":["node1"]}`, "bad_request", "remov"},
		{http.MethodPost, "/v1/successors", `{}{"remove":["node1"]}`, "bad_request", "one JSON object"},
		{http.MethodPost, "/v1/successors", `{"add":[""]}`, "bad_request", "entry 1 of add"},
		{http.MethodPost, "/v1/successors", `{"remove":["dave"]}`, "refused", "dave"},
		{http.MethodPost, "/v1/successors", `{"order":"fifo"}`, "bad_request", "choose causal or total"},
		{http.MethodPost, "/v1/successors", `{"order":""}`, "bad_request", "choose causal or total"},
		{http.MethodGet, "/v1/proposal", "", "refused", "fingerprint"},
		{http.MethodGet, "/v1/proposal?timeout=50ms&fingerprint=" + foreign.Fingerprint(), "", "timeout", foreign.Fingerprint()},
		{http.MethodPost, "/v1/approval", foreign.Fingerprint(), "bad_request", "successor's file"},
		{http.MethodPost, "/v1/approval", string(foreign.Marshal()), "refused", "another group"},
		{http.MethodPost, "/v1/outcome", string(foreign.Marshal()), "refused", "no successor of this group"},
		{http.MethodPost, "/v1/outcome?timeout=50ms", string(s.node.Group().Renewal().Marshal()), "timeout", "within 50ms"},
		{http.MethodPost, "/v1/copying", "", "refused", "name the members"},
		{http.MethodGet, "/v1/approval", "", "method_not_allowed", "DELETE, POST"},
	} {
		s.atSocket().ask("", bad.method+" "+bad.target, fmt.Sprint("Content-Length: ", len(bad.body))).say(bad.body).isRefused(bad.code, bad.says)
	}
	if status := s.node.Status(); status.Epoch != 0 || len(status.Proposals) > 0 {
		t.Errorf("afterwards the status is %+v", status)
	}
}

// FuzzChange checks that parseChange accepts only one whole JSON value, and never returns a member twice.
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
		_, add, err := parseChange(body)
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
