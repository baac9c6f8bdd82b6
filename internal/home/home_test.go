package home

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func errorOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("got error %v, want one with %q", err, word)
		}
	}
}

func put(t *testing.T, dir, name string, data []byte) {
	t.Helper()
	if err := WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
		t.Fatal(err)
	}
}

func get(dir, name string) []byte { return must(os.ReadFile(filepath.Join(dir, name))) }

func TestTestnetHomesAreReady(t *testing.T) {
	for _, basePort := range []int{0, 65532} {
		dir := filepath.Join(t.TempDir(), "not", "yet")
		homes := must(Testnet(dir, 4, basePort))
		first := must(ReadKeyring(homes[0]))
		for i, home := range homes {
			k := must(ReadKeyring(home))
			self := k.Group().Member(k.Self())
			if name := fmt.Sprint("node", i+1); home != filepath.Join(dir, name) || self.Name != name || k.KeyHash() != first.KeyHash() {
				t.Errorf("home %d is %s, of %v", i, home, k)
			}
			want := "[/ip4/127.0.0.1/tcp/0] []"
			if basePort != 0 {
				want = fmt.Sprintf("[/ip4/127.0.0.1/tcp/%d] [/ip4/127.0.0.1/tcp/%[1]d]", basePort+i)
			}
			if got := fmt.Sprint(must(ReadConfig(home)).Listen, self.Addrs); got != want {
				t.Errorf("addresses are %s, want %s", got, want)
			}
		}
		for _, name := range []string{".", IdentityFile, ShareFile} {
			if mode := must(os.Stat(filepath.Join(homes[0], name))).Mode(); mode&0o077 != 0 && runtime.GOOS != "windows" {
				t.Errorf("%s has mode %v", name, mode)
			}
		}
	}
}

func TestTestnetRefusesBeforeWriting(t *testing.T) {
	dir := t.TempDir()
	wantError(t, errorOf(Testnet(dir, 0, 0)), "1 to 128")
	wantError(t, errorOf(Testnet(dir, 129, 0)), "1 to 128")
	wantError(t, errorOf(Testnet(dir, 4, 65533)), "1 to 65532")
	wantError(t, errorOf(Testnet(dir, 4, -1)), "out of range")
	put(t, filepath.Join(dir, "node3"), IdentityFile, []byte("precious"))
	if _, err := Testnet(dir, 4, 0); !errors.Is(err, fs.ErrExist) || len(must(os.ReadDir(dir))) != 1 {
		t.Errorf("got %v and %v", err, must(os.ReadDir(dir)))
	}
}

func TestMissingFiles(t *testing.T) {
	for name, want := range map[string]error{
		IdentityFile: ErrNoIdentity, GroupFile: ErrNotJoined, CertificateFile: ErrNotJoined, ShareFile: ErrNotJoined, ConfigFile: nil,
	} {
		home := must(Testnet(t.TempDir(), 1, 0))[0]
		if err := os.Remove(filepath.Join(home, name)); err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(errorOf(ReadKeyring(home)), errorOf(ReadConfig(home))); !errors.Is(err, want) {
			t.Errorf("without %s: %v", name, err)
		}
	}
}

func TestForeignAndDamagedFilesAreRefused(t *testing.T) {
	homes, other := must(Testnet(t.TempDir(), 4, 0)), must(Testnet(t.TempDir(), 4, 0))
	for _, test := range []struct {
		name string
		data []byte
		want string
	}{
		{ShareFile, get(homes[1], ShareFile), "share belongs to another peer ID"},
		{ShareFile, get(other[0], ShareFile), "share belongs to another group"},
		{GroupFile, get(other[0], GroupFile), "certificate belongs to another group"},
		{IdentityFile, get(other[0], IdentityFile), "not a member"},
		{ShareFile, nil, ShareFile},
		{CertificateFile, []byte("version = 2\nnew = 1"), "newer release"},
		{GroupFile, make([]byte, 2<<20), "1 MiB"},
	} {
		original := get(homes[0], test.name)
		put(t, homes[0], test.name, test.data)
		_, err := ReadKeyring(homes[0])
		wantError(t, err, homes[0], test.want)
		if errors.Is(err, ErrNotJoined) {
			t.Errorf("a bad %s counts as a missing one", test.name)
		}
		put(t, homes[0], test.name, original)
	}
}

func TestCreateFileHasOneWinnerAndWriteFileReplaces(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	var wins atomic.Int32
	var wg sync.WaitGroup
	for i := range byte(8) {
		wg.Go(func() {
			switch err := CreateFile(filepath.Join(dir, "f"), []byte{i}, 0o600); {
			case err == nil && get(dir, "f")[0] == i:
				wins.Add(1)
			case !errors.Is(err, fs.ErrExist):
				t.Errorf("writer %d: %v", i, err)
			}
		})
	}
	wg.Wait()
	put(t, dir, "f", []byte("replaced"))
	if entries := must(os.ReadDir(dir)); wins.Load() != 1 || len(entries) != 1 || string(get(dir, "f")) != "replaced" {
		t.Errorf("%d winners left %v", wins.Load(), entries)
	}
	wantError(t, WriteFile(filepath.Join(dir, "f", "g"), nil, 0o600), "write "+filepath.Join(dir, "f", "g"))
}
