package engine

import (
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/fair"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A sender has a large ciphertext spooled, breaks its stream, and sends another INIT in its place.
func TestASpooledCiphertextThatIsReplacedStillCounts(t *testing.T) {
	group := newSolo(t).cfg.Keyring.Group()
	first, large := protocol.Slot{Number: 1}, keys.Ciphertext{Data: make([]byte, 1<<20), Digest: protocol.Digest{1}}
	for name, c := range map[string]struct {
		init     protocol.Frame
		replaced bool
	}{
		"the same":      {protocol.Frame{Kind: protocol.Init, Slot: first, Digest: large.Digest}, false},
		"another batch": {protocol.Frame{Kind: protocol.Init, Slot: first, Digest: protocol.Digest{2}}, true},
		"another slot":  {protocol.Frame{Kind: protocol.Init, Slot: protocol.Slot{Number: 2}, Digest: large.Digest}, true},
	} {
		l := &loop{
			faults: new(Faults).book(group), shares: fair.New([]uint64{0}, 1<<10),
			intakes: []intake{{spooled: &store.Spooled{Slot: first, Ciphertext: large}}},
		}
		taken := l.takeSpooled(0, c.init, true) != nil
		l.shares.Committed(time.Now(), first)
		if l.shares.Admit(time.Now()); taken == c.replaced || l.shares.Barred(0) != c.replaced {
			t.Errorf("%s: taken is %v, and barred %v", name, taken, l.shares.Barred(0))
		}
	}
}
