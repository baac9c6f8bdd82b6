package bootstrap

import (
	"fmt"
	"testing"

	"github.com/libp2p/go-libp2p/core/test"
)

// Finding members takes a LAN, so scripts/netns-test.sh tests that.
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
