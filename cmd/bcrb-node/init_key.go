package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/crypto/pb"
	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// shortestKeyText is the length in base64 of the shortest libp2p key, which is a secp256k1 key.
const shortestKeyText = 48

// No error in this file quotes the key file's content, which is a secret.
var errNotAKey = errors.New("it holds no whole libp2p private key; give the bytes of crypto.MarshalPrivateKey, raw or in base64, or Kubo's config file")

// readKeyFile reads a libp2p private key, and checks that it can be a member's identity key. The path "-"
// means standard input.
func readKeyFile(cmd *cobra.Command, path string) (crypto.PrivKey, error) {
	source, name := cmd.InOrStdin(), "standard input"
	if path == "" {
		return nil, usageErrorf("--key is empty")
	} else if _, err := parseKey([]byte(path)); len(path) >= shortestKeyText && !errors.Is(err, errNotAKey) {
		return nil, usageErrorf("--key takes a file, not the key itself; put it in one, or pipe it to --key -")
	} else if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, fmt.Errorf("reading the key: %w", osfile.Explain(err))
		}
		defer file.Close()
		source, name = file, path
	}
	data, err := io.ReadAll(io.LimitReader(source, textfile.MaxSize+1))
	if err != nil {
		return nil, fmt.Errorf("reading the key: %w", err)
	}
	key, err := parseKey(data)
	if err == nil {
		_, err = keys.IdentityFromKey("trial", key)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return key, nil
}

func parseKey(data []byte) (key crypto.PrivKey, err error) {
	if _, err := keys.ParseIdentity(data); err == nil {
		return nil, errors.New("this is a bcrb identity already; copy it into the new home as identity.key")
	}
	if _, raw := keyType(data); !raw {
		if data, err = decodeKeyText(data); err != nil {
			return nil, err
		}
	}
	kind, ok := keyType(data)
	if ok && kind != pb.KeyType_Ed25519 {
		return nil, fmt.Errorf("the key is %s, and a member's must be Ed25519; leave out --key to make a new one", kind)
	}
	if key, err = crypto.UnmarshalPrivateKey(data); err == nil {
		return key, nil
	}
	if _, err := crypto.UnmarshalPublicKey(data); err == nil {
		return nil, errors.New("this is a public key; give the private one")
	}
	return nil, errNotAKey
}

// keyType reports whether data begins like a libp2p key in protobuf form, and returns the key's type. Such a
// key begins with three bytes: the protobuf tag of the type field (0x08), the type itself, and the tag of the
// data field (0x12). A key in base64 or JSON never begins with those bytes.
func keyType(data []byte) (pb.KeyType, bool) {
	if len(data) < 3 || data[0] != 0x08 || data[2] != 0x12 {
		return 0, false
	}
	_, known := pb.KeyType_name[int32(data[1])]
	return pb.KeyType(data[1]), known
}

func decodeKeyText(data []byte) ([]byte, error) {
	if bytes.Contains(data, []byte("-----BEGIN")) {
		return nil, errors.New("this is PEM; give the key in libp2p's own form, as crypto.MarshalPrivateKey and 'ipfs key export' write it")
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, errNotAKey
	}
	var kubo struct{ Identity struct{ PrivKey string } }
	if json.Unmarshal([]byte(text), &kubo) == nil {
		text = kubo.Identity.PrivKey
	}
	text = strings.Join(strings.Fields(textfile.Trim(text)), "")
	text = strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text, "="))
	if data, err = base64.RawStdEncoding.DecodeString(text); err != nil {
		return nil, errNotAKey
	}
	return data, nil
}
