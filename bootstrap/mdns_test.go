package bootstrap

import (
	"fmt"
	"reflect"
	"testing"

	"github.com/libp2p/go-libp2p/core/test"
)

// Real discovery needs a LAN, so scripts/netns-test.sh tests that. This test covers only the parsing.
func TestHintsSurviveJunkBesideThem(t *testing.T) {
	id := test.RandPeerIDFatal(t)
	suffix := "/p2p/" + id.String()
	hints := parseHints([]string{
		"", "dnsaddr=", "dnsaddr=/ip4/junk", "dnsaddr=" + suffix,
		"dnsaddr=/ip4/192.0.2.1/tcp/1",
		"/ip4/192.0.2.1/tcp/2" + suffix,
		"dnsaddr=/ip4/192.0.2.1/tcp/3/ws" + suffix,
		"dnsaddr=/ip4/192.0.2.1/tcp/4" + suffix,
		"dnsaddr=/ip6/2001:db8::1/udp/5/quic-v1" + suffix,
	})
	want := "[/ip4/192.0.2.1/tcp/4 /ip6/2001:db8::1/udp/5/quic-v1]"
	if len(hints) != 1 || fmt.Sprint(hints[id]) != want {
		t.Errorf("got %v, want only %s", hints, want)
	}
}

// FuzzHints checks that a hint is an address we could dial, and means the same when written again.
func FuzzHints(f *testing.F) {
	const id = "/p2p/12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"
	good := mdnsPrefix + "/ip4/127.0.0.1/tcp/4001" + id
	if len(parseHints([]string{good})) != 1 {
		f.Fatal("the good seed gives no hint")
	}
	for _, seed := range []string{good, mdnsPrefix + id, mdnsPrefix + "/ip4/127.0.0.1/udp/1" + id, ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		hints := parseHints([]string{text})
		for id, addrs := range hints {
			again := parseHints([]string{mdnsPrefix + addrs[0].String() + "/p2p/" + id.String()})
			if !isTCPOrQUIC(addrs[0]) || !reflect.DeepEqual(again, hints) {
				t.Fatalf("%q gave %v, and then %v", text, hints, again)
			}
		}
	})
}
