package main

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestTheSavedMapOutlastsChanges(t *testing.T) {
	g := nodetest.New(t, 1)
	g.Change(0)
	g.Change(1)
	first, newcomer, epochs := g.Node(0), g.Node(1), g.Node(0).Epochs()
	path := filepath.Join(t.TempDir(), "kv.json")
	for name, c := range map[string]struct {
		at            int
		group, origin string
		want          string
	}{
		"as saved now":                  {0, epochs[0].GroupID, first.Origin(), "resumes"},
		"earlier form, first epoch":     {0, epochs[0].GroupID, "", "resumes"},
		"earlier form, later epoch":     {0, epochs[1].GroupID, "", "resumes"},
		"earlier form, at a newcomer":   {1, epochs[2].GroupID, "", "resumes"},
		"earlier form, before a rejoin": {1, epochs[1].GroupID, "", "rebuilds"},
		"other indexes":                 {0, epochs[0].GroupID, newcomer.Origin(), "rebuilds"},
		"another group":                 {0, "abc", "", "refuses"},
	} {
		must(t, os.WriteFile(path, fmt.Appendf(nil, `{"group":%q,"origin":%q,"applied":7,"registers":{}}`, c.group, c.origin), 0o600))
		s, err := loadState(path, g.Node(c.at))
		got := map[uint64]string{0: "rebuilds", 7: "resumes"}[s.Index]
		if err != nil {
			got = "refuses"
		} else if s.Group != epochs[0].GroupID || s.Origin != g.Node(c.at).Origin() {
			t.Errorf("%s: it would be saved as %+v", name, s)
		}
		if got != c.want {
			t.Errorf("%s: it %s, want: %s", name, got, c.want)
		}
	}
}
