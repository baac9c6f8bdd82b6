package main

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

// marshalledKeys returns a new key and its public half, as libp2p writes them.
func marshalledKeys(t *testing.T, kind int) (key crypto.PrivKey, private, public []byte) {
	t.Helper()
	key, half, err := crypto.GenerateKeyPair(kind, 2048)
	if err == nil {
		private, err = crypto.MarshalPrivateKey(key)
	}
	if err == nil {
		public, err = crypto.MarshalPublicKey(half)
	}
	if err != nil {
		t.Fatal(err)
	}
	return key, private, public
}

func TestKeyIsReadAsApplicationsKeepIt(t *testing.T) {
	key, raw, _ := marshalledKeys(t, crypto.Ed25519)
	text := base64.StdEncoding.EncodeToString(raw)
	for form, data := range map[string]string{
		"raw":            string(raw),
		"base64":         text + "\n",
		"wrapped":        "\ufeff" + text[:76] + "\r\n" + text[76:] + "\r\n",
		"quoted":         `"` + text + `"`,
		"for URLs":       base64.RawURLEncoding.EncodeToString(raw),
		"UTF-16":         "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00",
		"Kubo's config":  `{"Identity": {"PeerID": "x", "PrivKey": "` + text + `"}, "Datastore": {}}`,
		"the older form": "\x08\x01\x12\x60" + string(raw[4:]) + string(raw[36:]),
	} {
		if got, err := parseKey([]byte(data)); err != nil || !got.Equals(key) {
			t.Errorf("%s: %v", form, err)
		}
	}
	for n := range raw {
		if _, err := parseKey(raw[:n]); err == nil {
			t.Errorf("the first %d bytes passed for a key", n)
		}
	}
}

func TestInitAdoptsOnlyAWholeEd25519Key(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	home, file := filepath.Join(dir, "home"), filepath.Join(dir, "peer.key")
	adopt := func(data []byte, source string, wantExit int, says string) (stdout string) {
		t.Helper()
		if err := os.WriteFile(file, data, 0o600); err != nil {
			t.Fatal(err)
		}
		var stderr strings.Builder
		cmd := exec.Command("bcrb-node", "init", "--home", home, "--name", "app", "--key", source)
		cmd.Stdin, cmd.Stderr = bytes.NewReader(data), &stderr
		out, err := cmd.Output()
		if exitStatus(err) != wantExit || !strings.Contains(stderr.String(), says) || strings.Contains(stderr.String(), "CAES") {
			t.Errorf("got %v and %q; want status %d and %q", err, stderr.String(), wantExit, says)
		}
		return string(out)
	}
	key, raw, public := marshalledKeys(t, crypto.Ed25519)
	_, other, _ := marshalledKeys(t, crypto.Ed25519)
	_, rsa, _ := marshalledKeys(t, crypto.RSA)
	_, secp, _ := marshalledKeys(t, crypto.Secp256k1)
	adopt(rsa, file, 1, "the key is RSA, and a member's must be Ed25519")
	adopt(secp, file, 1, "the key is Secp256k1")
	adopt(public, file, 1, "this is a public key")
	adopt(append(raw[:36:36], other[36:]...), file, 1, "public half does not belong")
	adopt([]byte("-----BEGIN PRIVATE KEY-----\n"), file, 1, "this is PEM")
	identity, _ := keys.IdentityFromKey("app", key)
	adopt(identity.Marshal(), file, 1, "a bcrb identity already")
	adopt(nil, file, 1, "no whole libp2p private key")
	adopt(nil, base64.StdEncoding.EncodeToString(raw), 2, "takes a file, not the key itself")
	if _, err := os.Stat(home); err == nil {
		t.Fatal("a refused key left a home")
	}

	id, _ := peer.IDFromPrivateKey(key)
	line := fmt.Sprintf("app=/p2p/%s\n", id)
	if got := adopt(raw, "-", 0, "made the identity"); got != line {
		t.Errorf("printed %q, want %q", got, line)
	}
	if got := adopt(other, file, 1, "with another key"); got != "" {
		t.Errorf("another key printed %q", got)
	}
	if got := adopt(raw, file, 1, "printed the line of app again"); got != line {
		t.Errorf("a repeat printed %q", got)
	}
}
