package bootstrap

import (
	"bytes"
	"encoding/hex"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

func sampleRecord(g testGroup) record {
	return must(record{member: 1, serial: 258, relay: true, addrs: castAddrs("/ip4/192.0.2.1/tcp/4001")}.sign(g.ids[1], g.Group))
}

func TestRecordEncoding(t *testing.T) {
	g := newTestGroup(t, 2)
	want := sampleRecord(g)
	body := must(hex.DecodeString("01" + "0000000000000102" + "01" + "01" + "0008" + "04c0000201060fa1"))
	id := g.ID()
	signature := must(g.ids[1].PrivKey().Sign(slices.Concat([]byte("bcrb/v1/address-record"), id[:], body)))
	if !bytes.Equal(want.signed, append(body, signature...)) {
		t.Errorf("encoded as %x", want.signed)
	}
	got := must(parseRecord(g.Group, want.signed))
	if got.member != 1 || got.serial != 258 || !got.relay || !sameAddrs(got.addrs, want.addrs) {
		t.Errorf("decoded as %+v", got)
	}
	for i := range want.signed {
		changed := slices.Clone(want.signed)
		changed[i] ^= 1
		for _, data := range [][]byte{changed, want.signed[:i]} {
			if _, err := parseRecord(g.Group, data); err == nil {
				t.Errorf("accepted %x", data)
			}
		}
	}
}

func TestSignedRecordsKeepToLimits(t *testing.T) {
	g := newTestGroup(t, 1)
	long := castAddrs("/dns4/" + strings.Repeat("a", maxAddrSize) + "/tcp/1")
	many := slices.Repeat(castAddrs("/ip4/192.0.2.1/tcp/1"), maxRecordAddrs+1)
	for _, r := range []record{{addrs: long}, {addrs: many}} {
		if _, err := parseRecord(g.Group, must(r.sign(g.ids[0], g.Group)).signed); err == nil {
			t.Errorf("accepted %v", r.addrs)
		}
		r.addrs = shareable(r.addrs)
		must(parseRecord(g.Group, must(r.sign(g.ids[0], g.Group)).signed))
	}
}

func TestFloodOfRecordsIsThrottled(t *testing.T) {
	g := newTestGroup(t, 2)
	synctest.Test(t, func(t *testing.T) {
		b := openAddrBook(g.Group, "")
		for serial := range uint64(100) {
			b.put(record{serial: serial})
		}
		if got := b.get(0).serial; got != burst {
			t.Errorf("took %d records at once", got)
		}
		if !b.put(record{member: 1, serial: 1}) {
			t.Error("one member's flood shut out another")
		}
		time.Sleep(recordInterval)
		if !b.put(record{serial: 100}) {
			t.Error("the member is shut out for good")
		}
	})
}

// FuzzAddressRecords feeds every decoder of records. It also signs the input, as a
// member could, to get past the signature.
func FuzzAddressRecords(f *testing.F) {
	g := newTestGroup(f, 2)
	good := sampleRecord(g).signed
	f.Add(good)
	f.Add(good[:len(good)-recordSignatureSize])
	f.Add(appendSized([]byte(addrBookHeader), good))
	f.Add(append(appendSized(nil, good), make([]byte, 16)...))
	f.Fuzz(func(t *testing.T, data []byte) {
		n := newNetwork(newSharedHost(Config{Identity: g.ids[0]}), g.Group, "")
		_ = n.addrBook.load(bytes.NewReader(data))
		for _, side := range []func(io.ReadWriter) error{n.askExchange, n.answerExchange} {
			_ = side(struct {
				io.Reader
				io.Writer
			}{bytes.NewReader(data), io.Discard})
		}
		if forged := n.addrBook.get(0); forged.signed != nil {
			t.Fatalf("took a record that member 0 never signed: %x", forged.signed)
		}
		checkSignedBody(t, g.ids[1], g.Group, data)
	})
}

func checkSignedBody(t *testing.T, id *keys.Identity, group *keys.Group, body []byte) {
	r, err := parseRecord(group, slices.Concat(body, must(id.PrivKey().Sign(recordStatement(group, body)))))
	if err != nil {
		return
	}
	if r.member != 1 || len(r.addrs) > maxRecordAddrs {
		t.Fatalf("accepted %+v", r)
	}
	rankAddrs(shareable(r.addrs))
}
