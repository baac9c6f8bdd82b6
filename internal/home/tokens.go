package home

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

const (
	// tokensLockFile is locked by whoever changes the tokens. They cannot use the home's lock, because the
	// running node holds that.
	tokensLockFile = "tokens.lock"
	tokensLockPoll = 5 * time.Millisecond

	// maxTokens limits the number of tokens, so that the tokens file stays far below the size at which reading
	// it would fail, unless the tokens have many patterns.
	maxTokens = 1000

	secretPrefix = "bcrb_"
)

var (
	tokenName         = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
	secretShape       = regexp.MustCompile(secretPrefix + `[A-Z2-7]{26}`)
	halfWrittenTokens = regexp.MustCompile(`^\.\.?tokens\.toml(\.pending)?\.[0-9]+$`)
)

// A Right is a kind of request that a token allows.
type Right string

// The rights of a token.
const (
	Read    Right = "read"
	Publish Right = "publish"
)

// ParseRights reads a list of at least one right, and returns them in their usual order.
func ParseRights(words []string) ([]Right, error) {
	var given []Right
	for _, word := range words {
		right := Right(strings.ToLower(textfile.Trim(word)))
		if right != Read && right != Publish {
			return nil, fmt.Errorf("%.16q is not a right; give read, publish or both", word)
		}
		given = append(given, right)
	}
	if len(given) == 0 {
		return nil, errors.New("a token needs a right; give read, publish or both")
	}
	return slices.DeleteFunc([]Right{Read, Publish}, func(r Right) bool { return !slices.Contains(given, r) }), nil
}

// A TokenHash is the hash of a token's secret. The home stores only this hash. A secret has over 128 random
// bits, so it needs neither a salt nor a slow hash.
type TokenHash [sha256.Size]byte

// HashSecret returns the hash by which a token is found.
func HashSecret(secret string) TokenHash { return sha256.Sum256([]byte(secret)) }

// A Token lets whoever holds its secret use the HTTP API over the network.
type Token struct {
	Name    string
	Rights  []Right
	Hash    TokenHash
	Created time.Time
	Scope   Scope
}

// CheckTokenName returns an error if name is not a valid name for a token. If name looks like a token's
// secret, the error does not quote it.
func CheckTokenName(name string) error {
	switch {
	case secretShape.MatchString(name):
		return errors.New("that is a token's secret; give a name, such as 'bcrb-node token list' shows")
	case !tokenName.MatchString(name):
		return fmt.Errorf("%.80q is not a valid token name; use up to 64 letters, digits, '.', '_' and '-', starting with a letter or digit", name)
	}
	return nil
}

// findToken returns the index of the token with that name, or -1. It ignores case, so that two tokens cannot
// have names that look alike.
func findToken(tokens []Token, name string) int {
	return slices.IndexFunc(tokens, func(t Token) bool { return strings.EqualFold(t.Name, name) })
}

// AddToken makes a token, and returns its secret once its hash is on disk.
func AddToken(ctx context.Context, dir, name string, rights ...Right) (secret string, err error) {
	return AddScopedToken(ctx, dir, name, Scope{}, rights...)
}

// AddScopedToken is like [AddToken] for a token with a scope. The expiry is rounded down to a whole second.
func AddScopedToken(ctx context.Context, dir, name string, scope Scope, rights ...Right) (secret string, err error) {
	if err := CheckTokenName(name); err != nil {
		return "", err
	}
	secret = secretPrefix + rand.Text()
	err = editTokens(ctx, dir, func(tokens []Token) ([]Token, error) {
		if i := findToken(tokens, name); i >= 0 {
			return nil, fmt.Errorf("there is already a token named %s, and its secret cannot be shown again; choose another name, or remove that one first", tokens[i].Name)
		}
		if len(tokens) >= maxTokens {
			return nil, fmt.Errorf("the home has its limit of %d tokens; remove one first", maxTokens)
		}
		return append(tokens, Token{Name: name, Rights: rights, Hash: HashSecret(secret), Created: time.Now(), Scope: scope}), nil
	})
	if err != nil {
		return "", err
	}
	return secret, nil
}

// RemoveToken removes a token durably.
func RemoveToken(ctx context.Context, dir, name string) error {
	if err := CheckTokenName(name); err != nil {
		return err
	}
	return editTokens(ctx, dir, func(tokens []Token) ([]Token, error) {
		i := findToken(tokens, name)
		if i < 0 {
			return nil, fmt.Errorf("there is no token named %s in %s; 'bcrb-node token list' shows the names", name, dir)
		}
		return slices.Delete(tokens, i, i+1), nil
	})
}

// editTokens reads, edits and writes the tokens under one lock. Without the lock, adding one token could
// bring back another that was removed at the same time.
func editTokens(ctx context.Context, dir string, edit func([]Token) ([]Token, error)) error {
	if err := Check(dir); err != nil {
		return err
	}
	lock, err := lockTokens(ctx, dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	tokens, err := ReadTokens(dir)
	if err != nil {
		return err
	}
	if tokens, err = edit(tokens); err != nil {
		return err
	}
	data := marshalTokens(tokens)
	if len(data) > textfile.MaxSize {
		return fmt.Errorf("%s would be over its limit of 1 MiB; remove some tokens first", TokensFile)
	}
	if _, err := parseTokens(data); err != nil {
		return err
	}
	leftovers, err := matching(dir, halfWrittenTokens)
	for _, path := range leftovers {
		err = cmp.Or(err, Remove(path))
	}
	if err != nil {
		return err
	}
	return WriteFile(filepath.Join(dir, TokensFile), data, 0o600)
}

func lockTokens(ctx context.Context, dir string) (io.Closer, error) {
	locks := &osfile.Locks{Owner: OwnerOf(dir)}
	for {
		err := locks.File(filepath.Join(dir, tokensLockFile))
		if err == nil {
			return locks, nil
		} else if !errors.Is(err, osfile.ErrLocked) {
			return nil, fmt.Errorf("locking the tokens: %w", err)
		}
		if task.Sleep(ctx, tokensLockPoll) != nil {
			return nil, fmt.Errorf("another command is changing the tokens in %s; let it end, and try again", dir)
		}
	}
}
