package keys

import "testing"

// The test uses more points than the cache has entries, so some points replace others.
func TestRecentPointsDecodeAlikeWhateverTheyHold(t *testing.T) {
	d, recent := newDraws(), new(recentPoints)
	points := make(map[[32]byte]*point)
	for range 2 * len(recent) {
		p, _ := d.point()
		encoded := recent.encode(p)
		if got, _ := recent.decode(encoded); got != p {
			t.Fatalf("%x was not remembered", encoded)
		}
		points[encoded] = p
	}
	for encoded, want := range points {
		if got, ok := recent.decode(encoded); !ok || !equal(got, want) {
			t.Fatalf("%x decodes to another point", encoded)
		}
		encoded[31] |= 0x80
		if _, ok := recent.decode(encoded); ok {
			t.Fatalf("%x is not canonical, but was decoded", encoded)
		}
	}
}
