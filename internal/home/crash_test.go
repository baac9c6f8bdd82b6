package home

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/bcrb-net/bcrb/internal/store/storetest"
	"github.com/bcrb-net/bcrb/keys"
)

// A crash interrupts a function at the start or the end of one of its syncs.
type crash struct {
	work func(dir string) error
	step int // which start or end of a sync, from 1; zero for none
}

// runWithCrashes runs each crash's function until its step, and ends it there as a kill would. After the last
// one it simulates a power cut. It reports whether the last function finished before its step.
func runWithCrashes(t *testing.T, dir string, unsyncedPercent int, rng *rand.Rand, crashes ...crash) (finished bool) {
	var now crash
	disk := storetest.NewHome(t, dir, func(string) {
		if now.step--; now.step == 0 {
			runtime.Goexit()
		}
	})
	for _, now = range crashes {
		ended := make(chan struct{})
		finished = false
		go func() {
			defer close(ended)
			if err := now.work(dir); err != nil {
				t.Error(err)
			}
			finished = true
		}()
		<-ended
	}
	disk.PowerOff(unsyncedPercent, rng, func() {})
	return finished
}

// atEveryStep tries every step at which work can crash. For each step it copies the original home, runs the
// crashes in before and then work, cuts the power, and calls examine on the result.
func atEveryStep(t *testing.T, original string, before []crash, work func(string) error, examine func(dir string, finished bool) error) {
	t.Helper()
	dir, rng := filepath.Join(t.TempDir(), "home"), rand.New(rand.NewPCG(1, uint64(len(before))))
	for step, finished := 1, false; !finished; step++ {
		for _, percent := range []int{0, 50, 50} {
			restore(t, dir, original)
			finished = runWithCrashes(t, dir, percent, rng, append(before, crash{work: work, step: step})...)
			if err := examine(dir, finished); err != nil {
				t.Fatalf("after a cut at step %d that spared %d%% of what was not synced: %v", step, percent, err)
			}
		}
	}
}

func restore(t *testing.T, dir, original string) {
	if err := errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(original))); err != nil {
		t.Fatal(err)
	}
}

// kills returns one crash for the start of each of work's syncs, which is when the most data is unsynced.
func kills(t *testing.T, original string, work func(string) error) (all []crash) {
	for dir, step := t.TempDir(), 1; ; step += 2 {
		restore(t, dir, original)
		if runWithCrashes(t, dir, 0, rand.New(rand.NewPCG(0, 0)), crash{work, step}) {
			return all
		}
		all = append(all, crash{work, step})
	}
}

// contents maps the path of each file in dir to its content. It leaves out the temporary files of unfinished
// writes.
func contents(t *testing.T, dir string) map[string]string {
	found := map[string]string{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && entry.Name()[0] != '.' {
			found[path] = string(get(dir, path))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return found
}

// switching returns a home, its next epoch, and a function that switches the home to that epoch.
func switching(t *testing.T) (dir string, next *keys.Group, work func(string) error) {
	dir = must(Testnet(t.TempDir(), 1, 0))[0]
	next = must(ReadGroup(dir)).Renewal()
	cert, shares, err := keys.Deal(next, []*keys.Identity{must(ReadIdentity(dir))})
	if err != nil {
		t.Fatal(err)
	}
	return dir, next, func(dir string) error { return Switch(dir, next, cert, shares[0]) }
}

// checkKeys reads the key files before and after Recover. Recover must move the files of that same epoch into
// the home itself.
func checkKeys(dir string, mustBe *keys.Group) error {
	found, err := ReadKeyring(dir)
	if err != nil {
		return fmt.Errorf("mixed key files: %w", err)
	}
	if mustBe != nil && found.Group().ID() != mustBe.ID() {
		return errors.New("the switch is undone")
	}
	if err := Recover(dir); err != nil {
		return err
	}
	recovered, err := readKeyring(dir, func(name string) string { return name })
	if err == nil && recovered.Group().ID() != found.Group().ID() {
		return errors.New("the home's own files are of another epoch than was read")
	}
	return err
}

func TestSwitchIsAllOrNoneAtEveryCut(t *testing.T) {
	t.Parallel()
	original, next, work := switching(t)
	atEveryStep(t, original, nil, work, func(dir string, finished bool) error {
		if finished {
			return checkKeys(dir, next)
		}
		if err := checkKeys(dir, nil); err != nil {
			return err
		}
		runWithCrashes(t, dir, 0, rand.New(rand.NewPCG(0, 0)), crash{work: work})
		return checkKeys(dir, next)
	})
}

// A killed process leaves renames that the next process can see, but that a power cut can still undo.
func TestSwitchBearsAKillAndThenACut(t *testing.T) {
	t.Parallel()
	original, next, work := switching(t)
	all := kills(t, original, work)
	for _, kill := range all[len(all)-4:] { // earlier kills leave only a draft
		var seen *keys.Group
		recoverAndRead := func(dir string) (err error) {
			if err = Recover(dir); err == nil {
				seen, err = ReadGroup(dir)
			}
			return err
		}
		atEveryStep(t, original, []crash{kill}, recoverAndRead, func(dir string, finished bool) error {
			if finished && seen.ID() == next.ID() {
				return checkKeys(dir, next)
			}
			return checkKeys(dir, nil)
		})
	}
}

func TestRecoverMakesDurableWhatAKilledProcessWrote(t *testing.T) {
	t.Parallel()
	dir := must(Testnet(t.TempDir(), 1, 0))[0]
	write := func(dir string) error { return WriteFile(filepath.Join(dir, ChangesFile), []byte("approved"), 0o600) }
	const beforeTheFolderIsSynced = 3
	runWithCrashes(t, dir, 0, rand.New(rand.NewPCG(0, 0)), crash{work: write, step: beforeTheFolderIsSynced}, crash{work: Recover})
	if contents(t, dir)[ChangesFile] != "approved" {
		t.Error("a cut took what the next process had read")
	}
}

// usedHome returns a home that looks as if it has run, and the files that it must hold after SetAside.
func usedHome(t *testing.T) (dir string, aside map[string]string) {
	dir = must(Testnet(t.TempDir(), 1, 0))[0]
	moving := []string{StartedFile, ChangesFile, "successor-1-0123456789abcdef.key", "epochs/0/share.key", "data/db/000001.log"}
	for _, name := range moving {
		if err := WriteFile(filepath.Join(dir, name), []byte(name), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	aside = contents(t, dir)
	for _, name := range append(moving, ShareFile, CertificateFile) {
		aside["set-aside-1/"+name] = aside[name]
		delete(aside, name)
	}
	aside["set-aside-1/"+GroupFile] = aside[GroupFile]
	aside[rejoinMarkerFile] = fmt.Sprintf(rejoinMarkerText, 1)
	return dir, aside
}

func setAside(dir string) error { return errorOf(SetAside(dir, true)) }

func recoverTo(t *testing.T, dir string, allowed ...map[string]string) error {
	if err := Recover(dir); err != nil {
		return err
	}
	found := contents(t, dir)
	for _, want := range allowed {
		if maps.Equal(found, want) {
			return nil
		}
	}
	return fmt.Errorf("half set aside: the home holds %.20q", found)
}

func TestSetAsideIsAllOrNoneAtEveryCut(t *testing.T) {
	t.Parallel()
	original, aside := usedHome(t)
	untouched := contents(t, original)
	atEveryStep(t, original, nil, setAside, func(dir string, finished bool) error {
		if finished && !maps.Equal(contents(t, dir), aside) {
			return errors.New("it was not durable on return")
		}
		return recoverTo(t, dir, aside, untouched)
	})
}

func TestSetAsideAndUndoBearAKillAndThenACut(t *testing.T) {
	t.Parallel()
	bears := func(name string, work func(string) error, original string, want map[string]string) {
		dir := t.TempDir()
		for _, kill := range kills(t, original, work)[2:] { // from the step at which asideFile is durable
			for _, step := range []int{0, 2, 4} {
				restore(t, dir, original)
				runWithCrashes(t, dir, 0, rand.New(rand.NewPCG(0, 0)), kill, crash{Recover, step})
				if err := recoverTo(t, dir, want); err != nil {
					t.Fatalf("%s, after a kill at step %d and a cut at step %d: %v", name, kill.step, step, err)
				}
			}
		}
	}
	original, aside := usedHome(t)
	bears("setting aside", setAside, original, aside)
	original, before, _ := markedByMistake(t)
	bears("undoing", undo, original, before)
}

func TestRecoverBearsACutAtEveryStep(t *testing.T) {
	t.Parallel()
	original, aside := usedHome(t)
	const beforeTheNoteIsDurable = 3
	killed := crash{work: setAside, step: beforeTheNoteIsDurable}
	untouched := contents(t, original)
	atEveryStep(t, original, []crash{killed}, Recover, func(dir string, finished bool) error {
		if finished {
			return recoverTo(t, dir, aside)
		}
		return recoverTo(t, dir, aside, untouched)
	})
}

func TestRecoverRemovesHalfWrittenSecrets(t *testing.T) {
	dir := t.TempDir()
	stays := map[string]bool{
		".share.key.1234": false, ".successor-3-0123456789abcdef.key.5": false,
		ShareFile: true, ".share.key.swp": true, ".notes.1234": true,
	}
	for name := range stays {
		if err := os.WriteFile(filepath.Join(dir, name), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if err := Recover(dir); err != nil {
		t.Fatal(err)
	}
	for name, want := range stays {
		if exists(filepath.Join(dir, name)) != want {
			t.Errorf("%s should be there: %t", name, want)
		}
	}
}
