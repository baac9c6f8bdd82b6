package msgstream

import (
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// FindSender returns the sender that a request names, by its peer ID or by its name in any of the epochs. A
// newcomer may take the name of a member that has left, and then only the peer IDs tell their messages apart.
func FindSender(epochs []node.Epoch, text string) (peer.ID, error) {
	var found []string
	for _, e := range epochs {
		for _, m := range e.Members {
			if strings.EqualFold(m.Name, text) && !slices.Contains(found, m.ID.String()) {
				found = append(found, m.ID.String())
			}
		}
	}
	switch {
	case len(found) > 1:
		return "", fmt.Errorf("%w: the name %s has belonged to %s, in that order; give the peer ID", api.ErrBadRequest, text, display.List(found))
	case len(found) == 1:
		text = found[0]
	}
	sender, err := peer.Decode(text)
	if err != nil {
		return "", fmt.Errorf("%w: no member has ever been named %.80q; give a message's name or its sender's peer ID", api.ErrNotFound, text)
	}
	return sender, nil
}
