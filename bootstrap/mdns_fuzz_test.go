package bootstrap

import (
	"reflect"
	"testing"
)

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
