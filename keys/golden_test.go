package keys

import (
	"bytes"
	"encoding/hex"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the files in testdata")

func golden(name string) []byte { return must(os.ReadFile(filepath.Join("testdata", name))) }

func readVectors(t *testing.T) map[string]string {
	t.Helper()
	vectors := make(map[string]string)
	for line := range strings.Lines(string(golden("vectors.txt"))) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), " = ")
		vectors[name] = value
	}
	return vectors
}

func makeVectors(f *fixture) []byte {
	const owner, slot, plaintext = 1, 7, "attack at dawn"
	var seed [seedSize]byte
	for i := range seed {
		seed[i] = byte(i)
	}
	k := f.ring(owner)
	e := k.deriveEphemeral(seed)
	c := k.seal(e, slot, padded(plaintext))
	b := fmt.Appendf(nil, `group_id = %s
key_hash = %x
mark_key_0 = %x
second_generator = %x
owner = %04x
slot = %016x
seed = %x
plaintext = %x
batch_key = %x
label = %x
ciphertext = %x
digest = %x
`, f.group.ID(), k.KeyHash(), f.ring(0).MarkKey(), encodedSecondGenerator, owner, slot, seed, plaintext, e.key[:], c.Capsule.label(), c.Data, c.Digest)
	for _, s := range f.sharesOf(c) {
		b = fmt.Appendf(b, "share_%d = %x\n", s.Member, s.Share)
	}
	next, coin := f.successor(), f.coin(2, 3)
	b = fmt.Appendf(b, "successor_id = %s\nrenewal_id = %s\nsuccessors_renewal_id = %s\n", next.ID(), f.group.Renewal().ID(), next.Renewal().ID())
	b = fmt.Appendf(b, "coin_name = 0203\ncoin_share_0 = %x\ncoin_rounds_2_to_17 = ", coin.Share())
	for round := range uint8(16) {
		b = append(b, map[bool]byte{false: '0', true: '1'}[f.toss(2, 2+round, 0, 1, 2)])
	}
	return fmt.Appendf(b, "\nconfirmation_0 = %x\n", must(f.ids[0].key.Sign(tag("bcrb/1 confirmation").frame(nil, next.id[:]))))
}

func TestWritesTheGoldenFiles(t *testing.T) {
	f := newFixture(4)
	for name, got := range map[string][]byte{
		"identity.key":     f.ids[0].Marshal(),
		"share.key":        f.shares[0].Marshal(),
		"group.toml":       f.group.Marshal(),
		"successor.toml":   f.successor().Marshal(),
		"certificate.toml": f.cert.Marshal(),
		"vectors.txt":      makeVectors(f),
	} {
		if *update {
			if err := os.WriteFile(filepath.Join("testdata", name), got, 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if !bytes.Equal(got, golden(name)) {
			t.Errorf("%s has changed to:\n%s", name, got)
		}
	}
}

func TestOpensTheGoldenCiphertextFromTheGoldenFiles(t *testing.T) {
	g, vectors := must(ParseGroup(golden("group.toml"))), readVectors(t)
	k := must(NewKeyring(must(ParseIdentity(golden("identity.key"))), g,
		must(ParseCertificate(golden("certificate.toml"), g)), must(ParseShare(golden("share.key")))))
	c := must(k.Check(1, 7, must(hex.DecodeString(vectors["ciphertext"]))))
	shares := []MemberShare{{0, must(k.Share(c.Capsule))}}
	for _, i := range []int{2, 3} {
		shares = append(shares, MemberShare{i, DecryptionShare(must(hex.DecodeString(vectors[fmt.Sprint("share_", i)])))})
	}
	wantOpened(t, k, c, shares, "attack at dawn")
}
