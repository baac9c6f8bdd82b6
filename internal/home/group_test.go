package home

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

func TestAGroupFileThatAnEarlierReleaseMadeTooLargeIsRead(t *testing.T) {
	dir := must(Testnet(t.TempDir(), 2, 4001))[0]
	want := must(ReadGroup(dir))
	padding := `"/dns/` + strings.Repeat("a", textfile.MaxSize) + `/tcp/1"`
	second := fmt.Sprintf("%q", want.Member(1).Addrs[0])
	file := bytes.Replace(want.Marshal(), fmt.Appendf(nil, "%q", want.Member(0).Addrs[0]), []byte(padding), 1)
	file = bytes.Replace(file, []byte(second), []byte("\n  "+padding+",\n  "+second+",\n"), 1)
	put(t, dir, GroupFile, file)
	ring, err := ReadKeyring(dir)
	if err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(ring.Group().Member(0).Addrs, ring.Group().Member(1).Addrs); got != fmt.Sprint("[] ", want.Member(1).Addrs) {
		t.Errorf("the addresses are %.200s", got)
	}
}

func TestTheLastJoinCanAlwaysBeReadAgain(t *testing.T) {
	dir := must(Testnet(t.TempDir(), 2, 0))[0]
	g, good := must(ReadGroup(dir)), multiaddr.StringCast("/ip4/192.0.2.1/tcp/1")
	for _, host := range []string{"a#b", "a b", strings.Repeat("a", textfile.MaxSize)} {
		odd := must(g.WithAddrs(0, []multiaddr.Multiaddr{multiaddr.StringCast("/dns/" + host + "/tcp/1"), good}))
		if err := WriteLastJoin(dir, odd); err != nil {
			t.Fatal(err)
		}
		want := []keys.Member{{Name: g.Member(0).Name, ID: g.Member(0).ID, Addrs: []multiaddr.Multiaddr{good}}, g.Member(1)}
		if got := ReadLastJoin(dir); fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("with the host %.20q, the members are %.200v", host, got)
		}
	}
}
