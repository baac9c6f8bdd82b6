package keys

import "sync/atomic"

// recentPoints is a cache of decoded points. Checking a batch, making our share for it and opening it all use the
// same point, and the cache saves decoding that point each time. Each encoding maps to one entry, where a new
// point replaces the old one. The points are shared between goroutines, so they must not be changed, and they
// must not be secret.
type recentPoints [256]atomic.Pointer[encodedPoint]

// An encodedPoint is a point with its encoding.
type encodedPoint struct {
	point   *point
	encoded [32]byte
}

// place returns the cache entry for an encoding. It uses the second byte as the index, because the first byte of
// a ristretto255 encoding is always even, and so would reach only half of the entries.
func (r *recentPoints) place(encoded [32]byte) *atomic.Pointer[encodedPoint] { return &r[encoded[1]] }

func (r *recentPoints) remember(p *point, encoded [32]byte) {
	r.place(encoded).Store(&encodedPoint{p, encoded})
}

// encode returns the same as encodePoint, and also puts the point in the cache.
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
