package keys

import (
	"math/bits"
	"slices"

	"github.com/gtank/ristretto255"
)

// evalSecret returns a member's share: the polynomial at x = member+1.
func evalSecret(coefficients []*scalar, member int) *scalar {
	x, sum := scalarOf(uint64(member+1)), ristretto255.NewScalar()
	for _, c := range slices.Backward(coefficients) {
		sum.Add(sum.Multiply(sum, x), c)
	}
	return sum
}

// evalPublic returns a member's verification key. As x has at most eight bits,
// doubling and adding beats a general multiplication many times over.
func evalPublic(coefficients []*point, member int) *point {
	x, sum := uint(member+1), ristretto255.NewElement()
	for _, c := range slices.Backward(coefficients) {
		once := *sum
		for bit := bits.Len(x) - 2; bit >= 0; bit-- {
			sum.Add(sum, sum)
			if x>>bit&1 == 1 {
				sum.Add(sum, &once)
			}
		}
		sum.Add(sum, c)
	}
	return sum
}

// lagrange interpolates at zero from any subset of the points x = 1…n. The
// coefficient of x in a subset that lacks the points M is
//
//	(−1)^(x−1) · C(n, x) · ∏ (m − x)/m   over m in M,
//
// so tables of size n serve all subsets, with no inversion and no cache.
type lagrange struct {
	binomials []*scalar // by member: (−1)^(x−1) · C(n, x)
	inverses  []*scalar // by member: 1/x
}

func newLagrange(n int) *lagrange {
	l := &lagrange{binomials: make([]*scalar, n), inverses: make([]*scalar, n)}
	c := ristretto255.NewScalar().Negate(scalarOf(1))
	for i := range n {
		l.inverses[i] = ristretto255.NewScalar().Invert(scalarOf(uint64(i + 1)))
		c = ristretto255.NewScalar().Multiply(c, scalarOf(uint64(n-i)))
		l.binomials[i] = c.Negate(c.Multiply(c, l.inverses[i]))
	}
	return l
}

// combinePublic returns the value at zero of the polynomial that has the given
// values at the given members, which must be distinct.
func (l *lagrange) combinePublic(members []int, values []*point) *point {
	var missing []int
	scale := scalarOf(1)
	for m := range l.inverses {
		if !slices.Contains(members, m) {
			missing = append(missing, m)
			scale.Multiply(scale, l.inverses[m])
		}
	}
	coefficients := make([]*scalar, len(members))
	for i, member := range members {
		c := distances(member, missing)
		coefficients[i] = c.Multiply(c.Multiply(c, scale), l.binomials[member])
	}
	return sumPublic(coefficients, values)
}

// distances returns the product of m − member over the missing members.
func distances(member int, missing []int) *scalar {
	product := scalarOf(1)
	for chunk := range slices.Chunk(missing, 9) { // nine factors below 2^7 fit an int64
		part := int64(1)
		for _, m := range chunk {
			part *= int64(m - member)
		}
		product.Multiply(product, scalarOf(uint64(max(part, -part))))
		if part < 0 {
			product.Negate(product)
		}
	}
	return product
}
