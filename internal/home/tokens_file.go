package home

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// TokensFile lists the tokens. It does not belong to an epoch, so it stays through every change of members
// and every rejoin.
const TokensFile = "tokens.toml"

var tokensFormat = textfile.Format{Kind: "token file", Version: 1}

type tokensFile struct {
	Version int64        `toml:"version"`
	Tokens  []tokenEntry `toml:"tokens"`
}

type tokenEntry struct {
	Name    string   `toml:"name"`
	Allow   []string `toml:"allow"`
	Created string   `toml:"created"`
	SHA256  string   `toml:"sha256"`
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
	if t.Created, err = time.Parse(time.RFC3339, e.Created); err != nil {
		return Token{}, errors.New(`created must be a time like "2026-01-31T12:00:00Z"`)
	}
	hash, err := hex.DecodeString(e.SHA256)
	if err != nil || len(hash) != len(t.Hash) {
		return Token{}, errors.New("sha256 must be 64 hexadecimal digits")
	}
	t.Hash = TokenHash(hash)
	return t, nil
}

func marshalTokens(tokens []Token) []byte {
	b := fmt.Appendf(nil, "# Who may use this node's API over the network. Change it with 'bcrb-node token'.\nversion = %d\n", tokensFormat.Version)
	for _, t := range tokens {
		allow := make([]string, len(t.Rights))
		for i, right := range t.Rights {
			allow[i] = string(right)
		}
		b = fmt.Appendf(b, "\n[[tokens]]\nname = %q\nallow = %s\ncreated = %q\nsha256 = \"%x\"\n",
			t.Name, listIfSet(allow), t.Created.UTC().Format(time.RFC3339), t.Hash)
	}
	return b
}
