package bootstrap

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/keys"
)

// In a ceremony, each member opens a stream to every other member, and only receives on that stream. The
// other end sends all its statements so far, and then each new one. Nothing is acknowledged, and nothing is
// remembered about a stream, so either end may crash at any moment.

const (
	ceremonyFamily = "/bcrb/ceremony/"
	// The two versions differ only in their names. Releases without the total order lack the second.
	causalCeremony  = ceremonyFamily + "1/"
	orderedCeremony = ceremonyFamily + "2/"
)

var (
	errUnreachable   = errors.New("unreachable")
	errCeremonyFrame = errors.New("it sent more than the ceremony allows")
	errUnencrypted   = errors.New("the link is not encrypted, so no deal can cross it")
)

// ceremonyProtocol returns the protocol ID of g's ceremony in one version. It includes the epoch ID, because
// several groups may share a host.
func ceremonyProtocol(version string, g *keys.Group) protocol.ID {
	return protocol.ID(version + g.ID().String())
}

// ceremonyProtocols returns the protocol IDs under which we hold g's ceremony. From a group's first ordered epoch
// on, its members use only the second version. A newcomer whose release is too old then misses their deals, and
// so never signs the key.
func ceremonyProtocols(g *keys.Group, wasOrdered bool) []protocol.ID {
	causal, ordered := ceremonyProtocol(causalCeremony, g), ceremonyProtocol(orderedCeremony, g)
	switch before := g.Predecessor(); {
	case wasOrdered || g.Ordered() || before != nil && before.Ordered():
		return []protocol.ID{ordered}
	case g.Epoch() < 2:
		return []protocol.ID{causal}
	}
	// The group file shows only two epochs, so a newcomer cannot tell which version the members use.
	return []protocol.ID{causal, ordered}
}

// explainRefusal says why a peer does not serve g's ceremony, judging by the protocols that the peer
// announces.
func explainRefusal(g *keys.Group, theirs []protocol.ID) error {
	if slices.Contains(theirs, ceremonyProtocol(causalCeremony, g)) {
		return errors.New("its release is too old for a group that has had a total order; upgrade it")
	}
	// A peer that runs the previous epoch has the right group file, even if it also announces other
	// ceremonies.
	if before := g.Predecessor(); before != nil && slices.Contains(theirs, exchangeProtocol(before)) {
		// Only releases that can change members serve the protocol for notices.
		if slices.Contains(theirs, protocol.ID("/bcrb/notices/"+g.FirstID().String())) {
			return errors.New("it is online, but not in this proposal's ceremony; if that lasts, its own status says why")
		}
		return errors.New("it runs an older release, or has not heard of the proposal")
	}
	reason := errors.New("connected, but not in the ceremony")
	for _, p := range theirs {
		if strings.HasPrefix(string(p), causalCeremony) || strings.HasPrefix(string(p), orderedCeremony) {
			return errors.New("it has another group file (compare fingerprints)")
		}
		if strings.HasPrefix(string(p), ceremonyFamily) {
			reason = errors.New("it runs another version of bcrb")
		}
	}
	return reason
}

// unencrypted reports whether a stream is on an application's host that was built with libp2p.NoSecurity. A
// deal sent over such a stream would reveal its secret.
func unencrypted(s network.Stream) bool {
	return strings.HasPrefix(string(s.Conn().ConnState().Security), "/plaintext/")
}

// writeCeremonyFrame sends a message, or a heartbeat if msg is empty.
func writeCeremonyFrame(s network.Stream, msg []byte, timeout time.Duration) error {
	_ = s.SetWriteDeadline(time.Now().Add(timeout)) // not all transports have deadlines
	_, err := s.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(msg))), msg...))
	return err
}

func readCeremonyFrame(r io.Reader) ([]byte, error) {
	var length [4]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(length[:])
	if size > dkg.MaxMessageSize {
		return nil, errCeremonyFrame
	}
	msg := make([]byte, size)
	_, err := io.ReadFull(r, msg)
	return msg, err
}
