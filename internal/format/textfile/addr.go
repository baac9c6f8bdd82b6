package textfile

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/multiformats/go-multiaddr"
)

// Multiaddr parses an address that a person typed or pasted. Given host:port,
// its error spells out the multiaddr that was meant.
func Multiaddr(s string) (multiaddr.Multiaddr, error) {
	s = Trim(s)
	if !utf8.ValidString(s) || strings.ContainsFunc(s, func(r rune) bool { return isStray(r) || !unicode.IsPrint(r) }) {
		return nil, fmt.Errorf("%.200q has a space, a quote or an invisible character in it; give one address, in one piece", s)
	}
	if meant, ok := fromHostPort(s); ok {
		return nil, fmt.Errorf("%.200q is host:port, not a multiaddr; write %s", s, meant)
	}
	addr, err := multiaddr.NewMultiaddr(s)
	if err != nil {
		cause := strings.TrimPrefix(err.Error(), fmt.Sprintf("failed to parse multiaddr %q: ", s))
		return nil, fmt.Errorf("%.200q is not a multiaddr (%s); write one like /ip4/192.0.2.1/tcp/4001", s, escape(cause))
	}
	return addr, nil
}

// ReadsBack reports whether [Multiaddr] parses the text form of addr back to addr. An address that a peer
// sent in binary form may not, because its DNS name can hold a space, a quote or any other byte.
func ReadsBack(addr multiaddr.Multiaddr) bool {
	read, err := Multiaddr(addr.String())
	return err == nil && read.Equal(addr)
}

// CheckTransport refuses an address that names a host but no complete transport, such as /ip4/192.0.2.1,
// because no host could dial it. It accepts transports that bcrb does not have, because an application's own
// host may have them.
func CheckTransport(addr multiaddr.Multiaddr) error {
	route, rest := multiaddr.SplitFunc(addr, func(c multiaddr.Component) bool {
		return c.Code() == multiaddr.P_P2P || c.Code() == multiaddr.P_CIRCUIT
	})
	if len(route) == 0 {
		return nil
	}
	switch route[len(route)-1].Code() {
	case multiaddr.P_IP4, multiaddr.P_IP6, multiaddr.P_DNS, multiaddr.P_DNS4, multiaddr.P_DNS6:
		return fmt.Errorf("%s has no transport; write %s/tcp/PORT%s, or /udp/PORT/quic-v1 for QUIC", addr, route, rest)
	case multiaddr.P_UDP:
		return fmt.Errorf("%s has no transport over UDP; write %s/quic-v1%s", addr, route, rest)
	}
	return nil
}

// fromHostPort translates [tcp://]host:port[/rest] to a multiaddr.
func fromHostPort(s string) (string, bool) {
	hostPort, rest, hasRest := strings.Cut(strings.TrimPrefix(s, "tcp://"), "/")
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil {
		return "", false
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", false
	}
	if host == "" {
		host = "0.0.0.0"
	}
	kind := "dns"
	if ip, err := netip.ParseAddr(host); err == nil {
		kind = "ip6"
		if ip.Is4() {
			kind = "ip4"
		}
	}
	meant := "/" + kind + "/" + host + "/tcp/" + port
	if hasRest {
		meant += "/" + rest
	}
	return meant, true
}
