package engine

import (
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

func TestMiddlingCiphertextsAreSpooledOnlyWhileTheyComeThick(t *testing.T) {
	t.Parallel()
	sized := func(size int) keys.Ciphertext { return keys.Ciphertext{Data: make([]byte, size)} }
	small, middling, large := sized(middlingBytes), sized(16<<10), sized(1<<20)
	var s sieve
	now := time.Now()
	for i, load := range []struct {
		of     keys.Ciphertext
		rate   int
		picked bool
	}{
		{middling, thickRate / 2, false},
		{large, 100 * thickRate, false},
		{small, 100 * thickRate, false},
		{middling, 2 * thickRate, true},
		{middling, thickRate / 2, false},
	} {
		gap := time.Second * time.Duration(len(load.of.Data)) / time.Duration(load.rate)
		for end := now.Add(time.Second); now.Before(end); now = now.Add(gap) {
			s.count(now, load.of)
		}
		if s.picks(small) || s.picks(middling) != load.picked || !s.picks(large) {
			t.Errorf("after load %d it picks small: %t, middling: %t, large: %t", i, s.picks(small), s.picks(middling), s.picks(large))
		}
	}
}
