package keys

import "sync/atomic"

// recentPoints saves decoding a point that an earlier step of the same batch had in hand.
// A new point displaces the one in its place, which then only has to be decoded again. The
// points are shared, so nobody may change them, and none may be secret.
type recentPoints [256]atomic.Pointer[encodedPoint]

// An encodedPoint is a point with its encoding.
type encodedPoint struct {
	point   *point
	encoded [32]byte
}

// place goes by the second byte, as the first is always even.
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

// decode gives what decodePoint would.
func (r *recentPoints) decode(encoded [32]byte) (*point, bool) {
	if known := r.place(encoded).Load(); known != nil && known.encoded == encoded {
		return known.point, true
	}
	return decodePoint(encoded[:])
}
