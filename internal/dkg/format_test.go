package dkg

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

// fixedTestGroup returns the group of the test vectors in the manual's page on formats.
func fixedTestGroup(tb testing.TB) *testGroup {
	file := fmt.Sprintf("version = 1\nname = 'pair'\nsalt = '%x'\nepoch = 0\n", [32]byte{})
	var ids []*keys.Identity
	for _, name := range []string{"alice", "bob"} {
		seed := sha256.Sum256([]byte(name))
		id := must(peer.IDFromPrivateKey(must(crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed[:])))))
		entry := fmt.Sprintf("name = '%s'\nid = '%s'\n", name, id)
		ids = append(ids, must(keys.ParseIdentity(fmt.Appendf(nil, "version = 1\n%sseed = '%x'\n", entry, seed))))
		file += "[[members]]\n" + entry
	}
	t := testGroupOf(tb, must(keys.ParseGroup([]byte(file))), ids)
	for i := range ids {
		t.disks[i] = state{seed: [32]byte(bytes.Repeat([]byte{byte(i)}, 32))}.marshal(t.group, i)
		t.restart(i)
	}
	return t
}

func TestVectors(t *testing.T) {
	tg := fixedTestGroup(t)
	tg.round()
	said := tg.parts[0].Statements()
	for _, v := range []struct {
		name string
		got  []byte
		want string
	}{
		{"deal", must(said[0].For(1)), "" +
			"0a203df6e75d4c5a8dd2bfcc04f2de043207342ce563f08a451a59293a981bc0" +
			"010001" +
			"f2c61362fe14b93792f59ced82b378bb3cb00f914e5dd02faa55be29cf116026" +
			"52d8649f023d47c902ee35f9b167664d0538c9798f9347cf5b8058a73a375079" +
			"fa4764e724ef843733694c0f6a521b59c1cdc5f0fb5c493c3c0ebb0072023b0d" +
			"884a476f2a12d834e02d38a0768c20bebda4887aeed88c9a02b6250416547d13" +
			"dd5eb96b8806f5ba237c77c1b2cc965038d3dfd825205a3c15bddc45b2ae1a0b"},
		{"signature", must(said[1].For(1)), "" +
			"0a203df6e75d4c5a8dd2bfcc04f2de043207342ce563f08a451a59293a981bc0" +
			"020001" +
			"8cecb1d6e3c7e5c4eb988834efeebe40df7a306371998cbbe444f77eea501d98" +
			"6a6a0ad6b684c81a3e7623a069bb8111b44ccfcbd8e95dfa7bf3a30a12f59394" +
			"d0da1ccb96fca1b47625d54134b59289b3fbdba15681121f36b8dd2af253d40d" +
			"2d16d7f439daf0f2d364f6c50c6152b5de31436825a8dc25a1b44b340e652e9d" +
			"f239c42ae611180b51a4625f3bc0e6eac7cf9323653d47bc024170567ec1a503"},
		{"state", tg.disks[0], "" +
			"6263726220636572656d6f6e7920310a" +
			"0a203df6e75d4c5a8dd2bfcc04f2de043207342ce563f08a451a59293a981bc0" +
			"00" +
			"0000000000000000000000000000000000000000000000000000000000000000" +
			"b6cce31fdd42e43e508764d0ee02a35d10cc1357877bdb057eb66f21f818c973" +
			"b0817363c6e3d3c34f8764721f43b15d5f9180e41c9845cfae25daf6b5e68c3d" +
			"03859b36c12eac1b11c8ef1fa738529e205cd39556ef3dee36337ac496e15d00" +
			"522d6c466a3bf19122c502ad02d2ed864443fed65841418d3b42410db8024273"},
	} {
		if got := hex.EncodeToString(v.got); got != v.want {
			t.Errorf("%s is %s, want %s", v.name, got, v.want)
		}
	}
}

func TestTagsFollowTheirLengths(t *testing.T) {
	for _, tag := range []string{coefficientTag, messageTag, resultTag} {
		if int(tag[0]) != len(tag)-1 {
			t.Errorf("%q does not", tag)
		}
	}
}

// FuzzDecoders also tries its input with a valid signature or checksum added. Without that, the input would
// never reach the decoders.
func FuzzDecoders(f *testing.F) {
	tg := fixedTestGroup(f)
	fresh := tg.disks[0]
	tg.round()
	tg.round()
	signed := tg.disks[0]
	for _, s := range tg.parts[1].Statements() {
		msg := must(s.For(0))
		f.Add(byte(s.kind), msg[headerSize:len(msg)-signatureSize])
		f.Add(byte(s.kind), msg)
	}
	f.Add(byte(kindComplaint), []byte{1})
	f.Add(byte(0), signed[:len(signed)-sha256.Size])

	f.Fuzz(func(t *testing.T, k byte, data []byte) {
		if d, err := openDeal(data, 2, 0); err == nil && !bytes.Equal(d.encode(), data) {
			t.Fatal("a deal has two encodings")
		}
		sum := sha256.Sum256(data)
		for _, file := range [][]byte{data, append(bytes.Clone(data), sum[:]...)} {
			if s, err := parseState(file, tg.group, 0); err == nil && !bytes.Equal(s.marshal(tg.group, 0), file) {
				t.Fatal("a state has two encodings")
			}
		}
		for _, saved := range [][]byte{fresh, signed} {
			tg.disks[0] = saved
			tg.restart(0)
			_ = tg.parts[0].Receive(1, data)
			err := tg.parts[0].Receive(1, tg.forge(1, 0, kind(k), data))
			if bytes.Equal(saved, signed) && (err != nil || !bytes.Equal(tg.disks[0], signed)) {
				t.Fatalf("a member that had signed was turned: %v", err)
			}
		}
	})
}
