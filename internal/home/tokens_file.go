package home

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// TokensFile lists the tokens. It does not belong to an epoch, so it stays through every change of members
// and every rejoin.
const TokensFile = "tokens.toml"

// Version 2 adds scopes. It is written only while some token has a scope, so that earlier releases can still read
// a file with no scopes. They refuse a file of version 2 as a whole, and so cannot overlook a scope.
var tokensFormat = textfile.Format{Kind: "token file", Version: 2, Oldest: 1}

type tokensFile struct {
	Version int64        `toml:"version"`
	Tokens  []tokenEntry `toml:"tokens"`
}

type tokenEntry struct {
	Name    string   `toml:"name"`
	Allow   []string `toml:"allow"`
	Created string   `toml:"created"`
	SHA256  string   `toml:"sha256"`

	// These are pointers, so that an empty value is an error and does not mean "no limit".
	Topics  *[]string `toml:"topics"`
	Expires *string   `toml:"expires"`
}

// ReadTokens returns the home's tokens, oldest first. With no file there are none.
func ReadTokens(dir string) ([]Token, error) { return (&TokenReader{Dir: dir}).Read() }

// A TokenReader is for reading a home's tokens repeatedly. It parses the file only when its content has
// changed. It compares the content because a file's modification time is too coarse to show every change.
type TokenReader struct {
	Dir string

	data   []byte // nil until a file has been parsed
	tokens []Token
	err    error
}

// Read is [ReadTokens], but the caller must not change the result.
func (r *TokenReader) Read() ([]Token, error) {
	tokens, err := load(r.Dir, TokensFile, func(data []byte) ([]Token, error) {
		if r.data == nil || !bytes.Equal(data, r.data) {
			r.data = data
			r.tokens, r.err = parseTokens(data)
		}
		if r.err != nil && !errors.Is(r.err, textfile.ErrNewerVersion) {
			return nil, fmt.Errorf("%w; no token works until the file is mended, or removed and the tokens added anew", r.err)
		}
		return r.tokens, r.err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return tokens, err
}

func parseTokens(data []byte) ([]Token, error) {
	file, err := textfile.Parse[tokensFile](data, tokensFormat)
	if err != nil {
		return nil, err
	}
	var tokens []Token
	hashes := make(map[TokenHash]bool)
	for i, entry := range file.Tokens {
		token, err := entry.parse()
		switch {
		case err != nil:
		case hashes[token.Hash]:
			err = fmt.Errorf("an earlier entry has the same secret as %s; delete one of them", token.Name)
		case findToken(tokens, token.Name) >= 0:
			err = fmt.Errorf("an earlier entry is named %s too; rename one of them", token.Name)
		}
		if err != nil {
			return nil, fmt.Errorf("[[tokens]] entry %d: %w", i+1, err)
		}
		hashes[token.Hash] = true
		tokens = append(tokens, token)
	}
	return tokens, nil
}

func (e tokenEntry) parse() (t Token, err error) {
	if err := CheckTokenName(e.Name); err != nil {
		return Token{}, err
	}
	t.Name = e.Name
	if t.Rights, err = ParseRights(e.Allow); err != nil {
		return Token{}, err
	}
	if t.Created, err = parseTokenTime(e.Created); err != nil {
		return Token{}, errors.New(`created must be a time like "2026-01-31T12:00:00Z"`)
	}
	hash, err := hex.DecodeString(e.SHA256)
	if err != nil || len(hash) != len(t.Hash) {
		return Token{}, errors.New("sha256 must be 64 hexadecimal digits")
	}
	t.Hash = TokenHash(hash)
	t.Scope, err = e.parseScope()
	return t, err
}

func (e tokenEntry) parseScope() (s Scope, err error) {
	if e.Topics != nil {
		if s.Topics = *e.Topics; len(s.Topics) == 0 {
			return Scope{}, errors.New("topics is empty; list at least one pattern, or remove the line to allow every topic")
		}
		if err := s.CheckTopics(); err != nil {
			return Scope{}, fmt.Errorf("topics: %w", err)
		}
	}
	if e.Expires != nil {
		if s.Expires, err = parseTokenTime(*e.Expires); err != nil || s.Expires.Unix() < 0 {
			return Scope{}, errors.New(`expires must be a time like "2026-01-31T12:00:00Z"`)
		}
	}
	return s, nil
}

// parseTokenTime parses a time in RFC 3339, which lets people write a space in place of the T.
func parseTokenTime(text string) (time.Time, error) {
	return time.Parse(time.RFC3339, strings.Replace(text, " ", "T", 1))
}

func marshalTokens(tokens []Token) []byte {
	version := tokensFormat.Oldest
	if slices.ContainsFunc(tokens, func(t Token) bool { return !t.Scope.IsZero() }) {
		version = tokensFormat.Version
	}
	b := fmt.Appendf(nil, "# Who may use this node's API over the network. Change it with 'bcrb-node token'.\nversion = %d\n", version)
	for _, t := range tokens {
		allow := make([]string, len(t.Rights))
		for i, right := range t.Rights {
			allow[i] = string(right)
		}
		b = fmt.Appendf(b, "\n[[tokens]]\nname = %q\nallow = %s\n", t.Name, listIfSet(allow))
		// The scope comes before the hash. If someone copies an entry and misses its end, the copy then lacks the hash
		// and is invalid. In the other order, it would be a valid token with no limits.
		if len(t.Scope.Topics) > 0 {
			b = fmt.Appendf(b, "topics = %s\n", listIfSet(t.Scope.Topics))
		}
		if !t.Scope.Expires.IsZero() {
			b = fmt.Appendf(b, "expires = %q\n", FormatTokenTime(t.Scope.Expires))
		}
		b = fmt.Appendf(b, "created = %q\nsha256 = \"%x\"\n", FormatTokenTime(t.Created), t.Hash)
	}
	return b
}
