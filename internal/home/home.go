// Package home reads and writes a node's home: the folder that holds its keys, its settings and its store.
//
// Keys and settings are written so that a crash leaves either the old content or the new. After a crash,
// [Recover] finishes any change to several files that was under way.
package home

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// The entries of a home.
const (
	IdentityFile    = "identity.key"
	ShareFile       = "share.key"
	GroupFile       = "group.toml"
	CertificateFile = "certificate.toml"
	ConfigFile      = "config.toml"
	DataDir         = "data"
	SocketFile      = "node.sock"
)

var (
	// ErrNoIdentity reports a folder that is missing, or is not yet a home.
	ErrNoIdentity = errors.New("no identity")
	// ErrNotJoined reports a home that has not finished a key ceremony.
	ErrNotJoined = errors.New("has not joined a group")
)

// The advice at the end of ErrNoIdentity and ErrNotJoined errors, written for users of the Go library. The
// command replaces these texts with advice for its own users.
const (
	InitAdvice   = "make one with node.Init, or open another home"
	JoinAdvice   = "join one by passing node.WithJoin to node.Open"
	RejoinAdvice = "call node.Rejoin and open the node again"

	ReplicaAdvice = "open it with node.OpenReplica, or name a member's home"

	// The HTTP API's server and client give this advice when they refuse plain HTTP.
	ServeTLSAdvice = "set CertFile and KeyFile, or PlainHTTP if that network is private"
	DialTLSAdvice  = "use https, or client.WithPlainHTTP if you trust the network"
)

// ReadIdentity reads the home's identity, or fails with [ErrNoIdentity] or [ErrReplica].
func ReadIdentity(dir string) (*keys.Identity, error) {
	id, err := load(dir, IdentityFile, keys.ParseIdentity)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, cmp.Or(CheckNotReplica(dir), fmt.Errorf("%w in %s; %s", ErrNoIdentity, dir, InitAdvice))
	}
	return id, err
}

// ReadKeyring reads the identity, group, certificate and share, and checks that
// they belong together. If one is missing, the error is [ErrNoIdentity] or
// [ErrNotJoined].
func ReadKeyring(dir string) (*keys.Keyring, error) {
	return readKeyring(dir, func(name string) string { return presentPath(dir, name) })
}

func readKeyring(dir string, find func(name string) string) (*keys.Keyring, error) {
	id, err := ReadIdentity(dir)
	if err != nil {
		return nil, err
	}
	g, err := loadGroupOf(dir, find)
	if err != nil {
		return nil, notJoined(err, dir, GroupFile)
	}
	cert, err := load(dir, find(CertificateFile), func(data []byte) (*keys.Certificate, error) {
		return keys.ParseCertificate(data, g)
	})
	if err != nil {
		return nil, notJoined(err, dir, CertificateFile)
	}
	share, err := load(dir, find(ShareFile), keys.ParseShare)
	if err != nil {
		return nil, notJoined(err, dir, ShareFile)
	}
	ring, err := keys.NewKeyring(id, g, cert, share)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	return ring, nil
}

// notJoined turns the absence of a file into ErrNotJoined.
func notJoined(err error, dir, name string) error {
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return fmt.Errorf("the node in %s %w (it has no %s); %s", dir, ErrNotJoined, name, JoinAdvice)
}

// load parses one file of a home, and names the file in any error.
func load[T any](dir, name string, parse func([]byte) (T, error)) (T, error) {
	return loadUpTo(dir, name, textfile.MaxSize+1, parse)
}

func loadUpTo[T any](dir, name string, limit int64, parse func([]byte) (T, error)) (value T, err error) {
	path := filepath.Join(dir, name)
	f, err := os.Open(pendingOf(path))
	if err != nil {
		f, err = os.Open(path)
	}
	if err != nil {
		return value, osfile.Explain(err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit))
	if err != nil {
		return value, err
	}
	if value, err = parse(data); err != nil {
		return value, fmt.Errorf("%s: %w", path, err)
	}
	return value, nil
}
