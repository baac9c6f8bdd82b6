package core

import (
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A sender gets a large ciphertext spooled, breaks its stream, and then sends a different INIT in its place.
func TestASpooledCiphertextThatIsReplacedStillCounts(t *testing.T) {
	first, large := protocol.Slot{Number: 1}, keys.Ciphertext{Data: make([]byte, 1<<20), Digest: protocol.Digest{1}}
	for name, c := range map[string]struct {
		init     protocol.Frame
		replaced bool
	}{
		"the same":      {protocol.Frame{Kind: protocol.Init, Slot: first, Digest: large.Digest}, false},
		"another batch": {protocol.Frame{Kind: protocol.Init, Slot: first, Digest: protocol.Digest{2}}, true},
		"another slot":  {protocol.Frame{Kind: protocol.Init, Slot: protocol.Slot{Number: 2}, Digest: large.Digest}, true},
	} {
		f := newFixture(t)
		f.logReaders[0].spooled = &store.Spooled{Slot: first, Ciphertext: large}
		taken := f.logReaders[0].takeSpooled(c.init, true) != nil
		f.admission.Committed(f.now, first)
		if f.admission.admit(f.now); taken == c.replaced || f.admission.Barred(0) != c.replaced {
			t.Errorf("%s: taken is %v, and barred %v", name, taken, f.admission.Barred(0))
		}
	}
}

func TestMediumCiphertextsAreSpooledOnlyAtAHighRate(t *testing.T) {
	t.Parallel()
	sized := func(size int) keys.Ciphertext { return keys.Ciphertext{Data: make([]byte, size)} }
	small, medium, large := sized(mediumBytes), sized(16<<10), sized(1<<20)
	var s spoolPolicy
	now := time.Now()
	for i, load := range []struct {
		of     keys.Ciphertext
		rate   int
		picked bool
	}{
		{medium, mediumRateLimit / 2, false},
		{large, 100 * mediumRateLimit, false},
		{small, 100 * mediumRateLimit, false},
		{medium, 2 * mediumRateLimit, true},
		{medium, mediumRateLimit / 2, false},
	} {
		gap := time.Second * time.Duration(len(load.of.Data)) / time.Duration(load.rate)
		for end := now.Add(time.Second); now.Before(end); now = now.Add(gap) {
			s.count(now, load.of)
		}
		if s.shouldSpool(small) || s.shouldSpool(medium) != load.picked || !s.shouldSpool(large) {
			t.Errorf("after load %d it spools small: %t, medium: %t, large: %t", i, s.shouldSpool(small), s.shouldSpool(medium), s.shouldSpool(large))
		}
	}
}
