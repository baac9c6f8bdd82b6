package keys

import "sync/atomic"

// recentPoints is a cache of decoded points. It saves decoding a point again that an earlier step for the
// same batch has already used. A new point replaces the one in its cache entry. The points are shared between
// goroutines, so they must not be changed, and they must not be secret.
type recentPoints [256]atomic.Pointer[encodedPoint]

// An encodedPoint is a point with its encoding.
type encodedPoint struct {
	point   *point
	encoded [32]byte
}

// place returns the cache entry for an encoding. It uses the second byte as the index, because the first byte
// is always even.
func (r *recentPoints) place(encoded [32]byte) *atomic.Pointer[encodedPoint] { return &r[encoded[1]] }

func (r *recentPoints) remember(p *point, encoded [32]byte) {
	r.place(encoded).Store(&encodedPoint{p, encoded})
}

// encode is encodePoint, and remembers the point.
func (r *recentPoints) encode(p *point) [32]byte {
	encoded := encodePoint(p)
	r.remember(p, encoded)
	return encoded
}

// decode returns the same as decodePoint, but looks in the cache first.
func (r *recentPoints) decode(encoded [32]byte) (*point, bool) {
	if known := r.place(encoded).Load(); known != nil && known.encoded == encoded {
		return known.point, true
	}
	return decodePoint(encoded[:])
}
