package signed_test

import (
	"context"
	"io/fs"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/record"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/security/noise"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
)

// A member's identity key signs many things, and peers choose parts of some. If any of them could begin as a
// statement does, a peer might get a statement signed by asking for something else.
func checkIsNoStatement(t *testing.T, prefix string) {
	t.Helper()
	for _, s := range []signed.Statement{signed.Messages{}, signed.Succession{}} {
		heading := strings.SplitAfter(s.Text(), "\n")[0]
		if strings.HasPrefix(heading, prefix) || strings.HasPrefix(prefix, heading) {
			t.Errorf("what begins with %q could be a statement", prefix)
		}
	}
}

// ownPrefixes gives, for each other file of ours that signs, the bytes that it puts first.
var ownPrefixes = map[string]string{
	"bootstrap/record.go":            "bcrb/v1/address-record",
	"internal/dkg/message.go":        "\x17bcrb/1 ceremony message",
	"internal/epoch/change/proof.go": "\x13bcrb/1 confirmation",
	"keys/certificate.go":            "\x12bcrb/1 certificate",
	"keys/dealer.go":                 "\x12bcrb/1 certificate",
}

func TestNothingElseThatWeSignBeginsLikeAStatement(t *testing.T) {
	checkout := os.DirFS("../../..")
	signs := regexp.MustCompile(`(?i)(key|key\(\)|ed25519)\.Sign\([^)]`)
	var found []string
	sources := map[string]string{} // by folder
	must(0, fs.WalkDir(checkout, ".", func(file string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (file != "." && entry.Name()[0] == '.' || file == "internal/lab" || file == "internal/format/signed"):
			return fs.SkipDir
		case strings.HasSuffix(file, ".go") && !strings.HasSuffix(file, "_test.go"):
			source := must(fs.ReadFile(checkout, file))
			sources[path.Dir(file)] += string(source)
			if signs.Match(source) {
				found = append(found, file)
			}
		}
		return nil
	}))
	if want := slices.Sorted(maps.Keys(ownPrefixes)); !slices.Equal(found, want) {
		t.Errorf("the files that sign are %q, and not %q; list each with its prefix here and in docs/formats.md", found, want)
	}
	for file, prefix := range ownPrefixes {
		checkIsNoStatement(t, prefix)
		if tag := prefix[strings.Index(prefix, "bcrb"):]; !strings.Contains(sources[path.Dir(file)], `"`+tag+`"`) {
			t.Errorf("the package of %s no longer has the tag %q", file, tag)
		}
	}
}

// A recordingKey notes all that it signs.
type recordingKey struct {
	crypto.PrivKey
	mu     sync.Mutex
	signed []string
}

func (k *recordingKey) Sign(data []byte) ([]byte, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.signed = append(k.signed, string(data))
	return k.PrivKey.Sign(data)
}

func TestNothingThatLibp2pSignsBeginsLikeAStatement(t *testing.T) {
	key := &recordingKey{PrivKey: notary.Identity("alice").PrivKey()}
	newHost := func(options ...libp2p.Option) host.Host {
		h := must(libp2p.New(append(options, libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableMetrics())...))
		t.Cleanup(func() { h.Close() })
		return h
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	// A host signs its TLS certificate, which QUIC uses too, and its peer record when it starts.
	h, other := newHost(libp2p.Identity(key)), newHost(libp2p.Security(noise.ID, noise.New))
	must(0, h.Connect(ctx, *host.InfoFromHost(other)))
	must(0, must(must(pubsub.NewFloodSub(ctx, h)).Join("addresses")).Publish(ctx, []byte(signed.Messages{}.Text())))
	must(record.Seal(&circuit.ReservationVoucher{Relay: h.ID(), Peer: other.ID()}, key))

	prefixes := []string{"libp2p-tls-handshake:", "noise-libp2p-static-key:", "libp2p-pubsub:", "\x12libp2p-peer-record", "\x11libp2p-relay-rsvp"}
	key.mu.Lock()
	defer key.mu.Unlock()
	unknown := slices.Clone(key.signed)
	for _, prefix := range prefixes {
		checkIsNoStatement(t, prefix)
		before := len(unknown)
		if unknown = slices.DeleteFunc(unknown, func(data string) bool { return strings.HasPrefix(data, prefix) }); len(unknown) == before {
			t.Errorf("nothing that was signed begins with %q", prefix)
		}
	}
	if len(unknown) > 0 {
		t.Errorf("libp2p also signed %q", unknown)
	}
}
