package home

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/internal/format/topic"
)

const scopedSample = "testdata/scoped"

func TestGoldenScopedTokens(t *testing.T) {
	created := time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC)
	want := []Token{
		{"web", []Right{Read}, HashSecret("bcrb_AAAAAAAAAAAAAAAAAAAAAAAAAA"), created, Scope{}},
		{"auditor", []Right{Read}, HashSecret("bcrb_BBBBBBBBBBBBBBBBBBBBBBBBBB"), created, Scope{topic.Filter{"orders/*", ""}, created.AddDate(0, 0, 30)}},
	}
	if got := must(ReadTokens(scopedSample)); !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v", got)
	}
	if got := marshalTokens(want); !bytes.Equal(got, get(scopedSample, TokensFile)) {
		t.Errorf("wrote:\n%s", got)
	}
	spaced := bytes.ReplaceAll(get(scopedSample, TokensFile), []byte("T12:"), []byte(" 12:"))
	if got := must(parseTokens(spaced)); !reflect.DeepEqual(got, want) {
		t.Errorf("with spaces in the times, read %+v", got)
	}
}

func TestOnlyAFileWithAScopeIsTooNewForEarlierReleases(t *testing.T) {
	released := textfile.Format{Kind: "token file", Version: 1}
	for _, scope := range []Scope{{}, {Topics: topic.Filter{""}}, {Topics: topic.Filter{"*"}}, {Expires: time.Now()}} {
		data := marshalTokens([]Token{{Name: "plain", Rights: []Right{Read}}, {Name: "app", Rights: []Right{Read}, Scope: scope}})
		_, err := textfile.Parse[tokensFile](data, released)
		if errors.Is(err, textfile.ErrNewerVersion) == reflect.DeepEqual(scope, Scope{}) {
			t.Errorf("with the scope %q, an earlier release gets %v", scope, err)
		}
	}
}

func TestDamageNeverWidensAScope(t *testing.T) {
	good := string(get(scopedSample, TokensFile))
	for says, text := range map[string]string{
		"topics is empty":     strings.Replace(good, `["orders/*", ""]`, `[]`, 1),
		"not a valid topic":   strings.Replace(good, `orders/*`, `*/eu`, 1),
		"at most 32 patterns": strings.Replace(good, `"orders/*", `, strings.Repeat(`"a", `, maxScopeTopics), 1),
		`unknown key "topic"`: strings.Replace(good, `topics`, `topic`, 1),
	} {
		wantError(t, errorOf(parseTokens([]byte(text))), "entry 2", says)
	}
	for _, expiry := range []string{"", "30d", "2026-03-02", "0001-01-01T00:00:00Z"} {
		wantError(t, errorOf(parseTokens([]byte(strings.Replace(good, "2026-03-02T12:00:00Z", expiry, 1)))), "expires must be")
	}

	// A file that is cut short, or whose scoped entry was pasted into a file of version 1.
	whole := must(parseTokens([]byte(good)))
	pasted := strings.Replace(good, "version = 2", "version = 1", 1)
	if got := must(parseTokens([]byte(pasted))); !reflect.DeepEqual(got, whole) {
		t.Errorf("under version 1, read %+v", got)
	}
	for length := range len(good) {
		if got, _ := parseTokens([]byte(good[:length])); len(got) == len(whole) && !reflect.DeepEqual(got, whole) {
			t.Errorf("the first %d bytes give %+v", length, got)
		}
	}
}

func TestScopesCannotOverfillTheFile(t *testing.T) {
	dir := must(Testnet(t.TempDir(), 1, 0))[0]
	large := Scope{Topics: slices.Repeat(topic.Filter{strings.Repeat("x", topic.MaxLength)}, maxScopeTopics)}
	token := func(i int) Token {
		name := fmt.Sprintf("t%03d", i)
		return Token{Name: name, Rights: []Right{Read}, Hash: HashSecret(name), Scope: large}
	}
	tokens := []Token{token(0), token(1)}
	each := len(marshalTokens(tokens)) - len(marshalTokens(tokens[:1]))
	for size := len(marshalTokens(tokens)); size+each <= textfile.MaxSize; size += each {
		tokens = append(tokens, token(len(tokens)))
	}
	put(t, dir, TokensFile, marshalTokens(tokens))
	wantError(t, errorOf(AddScopedToken(t.Context(), dir, "more", large, Read)), "remove some tokens first")
}

func FuzzTokens(f *testing.F) {
	f.Add(get("testdata", TokensFile))
	f.Add(get(scopedSample, TokensFile))
	f.Fuzz(func(t *testing.T, data []byte) {
		tokens, _ := parseTokens(data)
		again, err := parseTokens(marshalTokens(tokens))
		if err != nil {
			return // a time near the year 0 or 9999 may have no form in UTC, and editTokens then writes nothing
		}
		if !slices.EqualFunc(tokens, again, func(a, b Token) bool {
			a.Scope.Expires = a.Scope.Expires.Truncate(time.Second)
			return a.Hash == b.Hash && slices.Equal(a.Rights, b.Rights) && a.Scope.Equal(b.Scope)
		}) {
			t.Fatalf("%+v came back as %+v", tokens, again)
		}
	})
}
