package home

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

// linked moves files of a home to a new folder, and leaves relative links to them.
func linked(t *testing.T, dir string, names ...string) (folder string) {
	folder = t.TempDir()
	for _, name := range names {
		path, target := filepath.Join(dir, name), filepath.Join(folder, name)
		if err := os.Rename(path, target); err != nil {
			t.Fatal(err)
		}
		if err := os.Symlink(must(filepath.Rel(dir, target)), path); err != nil {
			t.Skipf("cannot make a link: %v", err)
		}
	}
	return folder
}

func requireWriteThrough(t *testing.T, manage func(*testing.T, string, ...string) string) {
	dir, next, work := switching(t)
	must(AddToken(t.Context(), dir, "first", Read))
	put(t, dir, ChangesFile, []byte("a longer ledger"))
	put(t, dir, "addresses", nil)
	names := append([]string{TokensFile, ChangesFile, ConfigFile, "addresses", IdentityFile}, keyFiles...)
	behind := manage(t, dir, names...)

	must(AddToken(t.Context(), dir, "second", Read))
	put(t, dir, ChangesFile, []byte("short"))
	put(t, dir, "addresses", []byte("new"))
	err := errors.Join(CheckKeyFiles(dir), CheckChangesFile(dir), RemoveToken(t.Context(), dir, "first"), WriteConfig(dir, Config{Relay: true}), work(dir))
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(must(ReadKeyring(behind)).Group().ID(), len(must(ReadTokens(behind))), must(ReadConfig(behind)).Relay, string(get(behind, ChangesFile)))
	if want := fmt.Sprint(next.ID(), 1, true, "short"); got != want || string(get(behind, "addresses")) != "new" {
		t.Errorf("the files behind the home hold %s, want %s", got, want)
	}
	for _, name := range names {
		if path := filepath.Join(dir, name); !isManaged(path) || exists(pendingOf(path)) {
			t.Errorf("%s is cut off, or has a pending copy", name)
		}
	}
	if exists(filepath.Join(dir, epochsDir, nextDir)) {
		t.Error("the switch is not finished")
	}
}

func TestWritesGoThroughLinks(t *testing.T) { requireWriteThrough(t, linked) }

func TestOverwriteIsAllOrNoneAtEveryCut(t *testing.T) {
	t.Parallel()
	const old, new = "the old ledger", "a new one"
	original := t.TempDir()
	put(t, original, ChangesFile, []byte(old))
	work := func(dir string) error {
		path := filepath.Join(dir, ChangesFile)
		return overwrite(path, path, []byte(new), 0o600)
	}
	torn := 0
	atEveryStep(t, original, nil, work, func(dir string, finished bool) error {
		path := filepath.Join(dir, ChangesFile)
		if exists(pendingOf(path)) {
			torn++
			if err := os.WriteFile(path, []byte("a new ledger"), 0o600); err != nil {
				return err
			}
		} else if found := string(get(dir, ChangesFile)); found == new && torn == 0 {
			return errors.New("the file changed with no pending copy")
		}
		read := must(load(dir, ChangesFile, func(data []byte) (string, error) { return string(data), nil }))
		if read != new && (finished || read != old) {
			return fmt.Errorf("it reads as %q", read)
		}
		return recoverTo(t, dir, map[string]string{ChangesFile: read})
	})
}

func TestAHomeOutlastsAChangeToItsSharedGroupFile(t *testing.T) {
	dir, next, work := switching(t)
	first := must(ReadGroup(dir))
	shared := linked(t, dir, GroupFile)
	if err := PrepareGroupFile(dir, first); err != nil {
		t.Fatal(err)
	}
	put(t, shared, GroupFile, next.Marshal()) // as another home that is an epoch ahead would
	if must(ReadKeyring(dir)).Group().ID() != first.ID() {
		t.Error("the home took an epoch whose keys it lacks")
	}
	if err := work(dir); err != nil {
		t.Fatal(err)
	}
	put(t, shared, GroupFile, next.Marshal()[:100]) // as another home that died while writing would
	if must(ReadKeyring(dir)).Group().ID() != next.ID() {
		t.Error("the home did not fall back on its copy")
	}
	put(t, shared, GroupFile, first.Marshal()) // as a platform that restores its own version would
	if must(ReadKeyring(dir)).Group().ID() != next.ID() || must(ReadGroup(must(SetAside(dir, true)))).ID() != next.ID() {
		t.Error("the home went back an epoch")
	}
	if must(ReadGroup(dir)).ID() != next.ID() {
		t.Error("the home would rejoin an earlier epoch")
	}
	if err := ReplaceGroupFile(dir, first); err != nil || must(ReadGroup(dir)).ID() != first.ID() {
		t.Errorf("the copy outranks the file that the operator gave: %v", err)
	}
}

// A pending copy is read instead of the file. If it stayed, it would hide a later removal of a token from the
// file itself.
func TestAStartCompletesAWriteOfTheTokens(t *testing.T) {
	dir := must(Testnet(t.TempDir(), 1, 0))[0]
	must(AddToken(t.Context(), dir, "first", Read))
	path := filepath.Join(dir, TokensFile)
	if err := errors.Join(os.Rename(path, pendingOf(path)), os.WriteFile(path, []byte("torn"), 0o600), Recover(dir)); err != nil {
		t.Fatal(err)
	}
	if exists(pendingOf(path)) || len(must(ReadTokens(dir))) != 1 {
		t.Error("the write is not complete")
	}
}

func TestRootWritesThroughNoOtherUsersLink(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can act for another user")
	}
	dir := must(Testnet(t.TempDir(), 1, 0))[0]
	must(AddToken(t.Context(), dir, "first", Read))
	behind := linked(t, dir, TokensFile)
	if err := os.Chown(filepath.Join(dir, IdentityFile), 65534, 65534); err != nil {
		t.Skip(err)
	}
	wantError(t, errorOf(AddToken(t.Context(), dir, "second", Read)), "run as the home's owner")
	if len(must(ReadTokens(behind))) != 1 {
		t.Error("the file behind the link has changed")
	}
}

func TestSecretsAreTightenedUnlessManaged(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("modes say nothing here")
	}
	dir, _ := usedHome(t)
	linked(t, dir, ShareFile)
	want := map[string]os.FileMode{
		IdentityFile: 0o600, "epochs/0/share.key": 0o600, "successor-1-0123456789abcdef.key": 0o600, ShareFile: 0o644, GroupFile: 0o644,
	}
	for name := range want {
		if err := os.Chmod(filepath.Join(dir, name), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	ProtectSecrets(dir)
	for name, mode := range want {
		if got := must(os.Stat(filepath.Join(dir, name))).Mode(); got != mode {
			t.Errorf("%s has mode %v, want %v", name, got, mode)
		}
	}
}
