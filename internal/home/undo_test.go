package home

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func undo(dir string) error {
	u, err := PlanUndo(dir)
	if err != nil {
		return err
	}
	return u.CarryOut()
}

// markedByMistake returns a home that was set aside and has run since. It also returns the home's files from
// before and after that.
func markedByMistake(t *testing.T) (dir string, before, after map[string]string) {
	dir, _ = usedHome(t)
	before = contents(t, dir)
	must(SetAside(dir, true))
	put(t, dir, ChangesFile, []byte("the ledger of a rejoining member"))
	return dir, before, contents(t, dir)
}

func TestUndoIsAllOrNoneAtEveryCut(t *testing.T) {
	t.Parallel()
	original, before, after := markedByMistake(t)
	atEveryStep(t, original, nil, undo, func(dir string, finished bool) error {
		if finished && exists(filepath.Join(dir, asideFile)) {
			return errors.New("it was not durable on return")
		} else if finished {
			return recoverTo(t, dir, before)
		}
		return recoverTo(t, dir, before, after)
	})
}

func TestUndoPutsLinksBack(t *testing.T) {
	dir, _ := usedHome(t)
	behind := linked(t, dir, ShareFile, DataDir)
	before := contents(t, behind)
	must(SetAside(dir, true))
	if err := errors.Join(undo(dir), errorOf(ReadKeyring(dir)), recoverTo(t, behind, before)); err != nil {
		t.Fatal(err)
	}
	if !isLink(filepath.Join(dir, ShareFile)) || !isLink(filepath.Join(dir, DataDir)) || exists(filepath.Join(dir, "set-aside-1")) {
		t.Error("a link is cut, or the folder is left")
	}
}

func TestUndoRefuses(t *testing.T) {
	original, _, _ := markedByMistake(t)
	dir := filepath.Join(t.TempDir(), "home")
	add := func(name string) func() { return func() { put(t, dir, name, nil) } }
	lose := func(name string) func() { return func() { must(0, Remove(filepath.Join(dir, name))) } }
	// The rejoin marker of an earlier release does not name its folder.
	oldMark := func() { put(t, dir, rejoinMarkerFile, []byte("version = 1\n")) }
	twin := func() {
		must(0, os.CopyFS(filepath.Join(dir, "set-aside-2"), os.DirFS(filepath.Join(dir, "set-aside-1"))))
	}
	for _, c := range []struct {
		want  string // empty if the undoing may go ahead
		edits []func()
	}{
		{"not waiting to rejoin", []func(){lose(rejoinMarkerFile)}},
		{"has a store again", []func(){add("data/store.toml")}},
		{"started.toml is new", []func(){add(StartedFile)}},
		{"dealt in one key ceremony", []func(){add("successor-1-0123456789abcdef.key")}},
		{"", []func(){add("successor-1-fedcba9876543210.key")}},
		{"set-aside-1 is missing", []func(){twin, lose("set-aside-1")}},
		{"has no store", []func(){lose("set-aside-1/data")}},
		{"lacks one of", []func(){lose("set-aside-1/share.key")}},
		{"is retired", []func(){add("set-aside-1/data/retired.toml")}},
		{"out of date", []func(){func() { put(t, dir, GroupFile, must(ReadGroup(dir)).Renewal().Marshal()) }}},
		{"", []func(){twin}},
		{"", []func(){oldMark}},
		{"only the last one made", []func(){oldMark, twin}},
	} {
		restore(t, dir, original)
		for _, edit := range c.edits {
			edit()
		}
		if _, err := PlanUndo(dir); c.want != "" {
			wantError(t, err, c.want)
		} else if err != nil {
			t.Error(err)
		}
	}
}
