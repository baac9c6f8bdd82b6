package home

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

func tokenNames(dir string) (names []string) {
	for _, token := range must(ReadTokens(dir)) {
		names = append(names, token.Name)
	}
	return names
}

func TestGoldenTokens(t *testing.T) {
	want := []Token{
		{"billing", []Right{Read, Publish}, HashSecret("bcrb_AAAAAAAAAAAAAAAAAAAAAAAAAA"), time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC), Scope{}},
		{"web", []Right{Read}, HashSecret("bcrb_BBBBBBBBBBBBBBBBBBBBBBBBBB"), time.Date(2026, 2, 1, 8, 30, 0, 0, time.UTC), Scope{}},
	}
	if got := must(ReadTokens("testdata")); !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v", got)
	}
	if got := marshalTokens(want); !bytes.Equal(got, get("testdata", TokensFile)) {
		t.Errorf("wrote:\n%s", got)
	}
}

func TestHomeKeepsOnlyTheHashAndKeepsItThroughARejoin(t *testing.T) {
	dir := must(Testnet(t.TempDir(), 1, 0))[0]
	put(t, dir, ".tokens.toml.123", nil)
	secret := must(AddToken(t.Context(), dir, "app", Read))
	for name, content := range contents(t, dir) {
		if strings.Contains(content, secret[len(secretPrefix):]) || strings.HasSuffix(name, ".123") {
			t.Errorf("%s is left, or holds the secret", name)
		}
	}
	if mode := must(os.Stat(filepath.Join(dir, TokensFile))).Mode(); mode.Perm() != 0o600 && runtime.GOOS != "windows" {
		t.Errorf("the mode is %v", mode)
	}
	must(SetAside(dir, true))
	if tokens := must(ReadTokens(dir)); len(tokens) != 1 || tokens[0].Hash != HashSecret(secret) {
		t.Errorf("after a rejoin the tokens are %+v", tokens)
	}
}

func TestConcurrentEditsLoseNoTokenAndBringNoneBack(t *testing.T) {
	dir := must(Testnet(t.TempDir(), 1, 0))[0]
	var want []string
	var editors sync.WaitGroup
	for i := range 8 {
		kept, dropped := fmt.Sprint("kept", i), fmt.Sprint("dropped", i)
		want = append(want, kept)
		editors.Go(func() {
			for _, err := range []error{
				errorOf(AddToken(t.Context(), dir, dropped, Read)),
				errorOf(AddToken(t.Context(), dir, kept, Read)),
				RemoveToken(t.Context(), dir, dropped),
			} {
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	editors.Wait()
	if got := slices.Sorted(slices.Values(tokenNames(dir))); !slices.Equal(got, want) {
		t.Errorf("the tokens are %v", got)
	}

	defer must(lockTokens(t.Context(), dir)).Close()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	wantError(t, RemoveToken(ctx, dir, "kept0"), "another command")
}

func TestRemovalIsAllOrNoneAtEveryCut(t *testing.T) {
	original := must(Testnet(t.TempDir(), 1, 0))[0]
	put(t, original, TokensFile, get("testdata", TokensFile))
	put(t, original, tokensLockFile, nil)
	remove := func(dir string) error { return RemoveToken(t.Context(), dir, "billing") }
	atEveryStep(t, original, nil, remove, func(dir string, finished bool) error {
		if got := strings.Join(tokenNames(dir), " "); got != "web" && (finished || got != "billing web") {
			return fmt.Errorf("the tokens are %q", got)
		}
		return nil
	})
}

func TestDamagedTokenFileGivesNoToken(t *testing.T) {
	dir, good := t.TempDir(), string(get("testdata", TokensFile))
	reader := TokenReader{Dir: dir}
	for text, says := range map[string]string{
		"":                  "no version line",
		good[:len(good)-10]: "not valid TOML",
		strings.Replace(good, `"web"`, `"Billing"`, 1):         "entry 2: an earlier entry",
		strings.Replace(good, `["read"]`, `["all"]`, 1):        `"all" is not a right`,
		strings.Replace(good, `allow = ["read"]`, ``, 1):       "needs a right",
		strings.Replace(good, `sha256 = "`, `sha256 = "0`, 1):  "64 hexadecimal",
		strings.Replace(good, `T08:30:00Z`, ``, 1):             "created must be",
		strings.Replace(good, `version = 1`, `version = 3`, 1): "newer release",
	} {
		put(t, dir, TokensFile, []byte(good))
		must(reader.Read())
		put(t, dir, TokensFile, []byte(text))
		for range 2 {
			tokens, err := reader.Read()
			if wantError(t, err, TokensFile, says); tokens != nil {
				t.Errorf("%s: got tokens", says)
			}
		}
	}
}

func TestFullestTokenFileCanBeReadBack(t *testing.T) {
	dir := must(Testnet(t.TempDir(), 1, 0))[0]
	var tokens []Token
	for i := range maxTokens {
		name := fmt.Sprintf("%-64d", i)
		tokens = append(tokens, Token{Name: strings.ReplaceAll(name, " ", "x"), Rights: []Right{Read, Publish}, Hash: HashSecret(name)})
	}
	put(t, dir, TokensFile, marshalTokens(tokens))
	wantError(t, errorOf(AddToken(t.Context(), dir, "more", Read)), "limit of 1000 tokens")
}
