package keys

import (
	"math/big"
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
//	(−1)^(x−1) · C(n, x) · ∏ (m − x)/m   over m in M.
//
// Over a common denominator these are integers far shorter than a scalar, so
// they multiply quickly, and are cheap enough to find that they need no cache.
type lagrange struct {
	binomials []*big.Int // by member: (−1)^(x−1) · C(n, x)
}

func newLagrange(n int) lagrange {
	l := lagrange{binomials: make([]*big.Int, n)}
	c := big.NewInt(-1)
	for i := range n {
		c = new(big.Int).Mul(c, big.NewInt(int64(i-n)))
		l.binomials[i] = c.Quo(c, big.NewInt(int64(i+1)))
	}
	return l
}

// combinePublic returns the value at zero of the polynomial that has the given
// values at the given members, which must be distinct.
func (l lagrange) combinePublic(members []int, values []*point) *point {
	numerators, denominator := l.coefficients(members)
	sum := sumIntegersPublic(numerators, values)
	if denominator.BitLen() == 1 {
		return sum
	}
	return sumPublic([]*scalar{reducePublic(denominator.ModInverse(denominator, order))}, []*point{sum})
}

// coefficients returns the members' coefficients over their least common
// denominator, which is positive.
func (l lagrange) coefficients(members []int) (numerators []*big.Int, denominator *big.Int) {
	var missing []int
	for m := range l.binomials {
		if !slices.Contains(members, m) {
			missing = append(missing, m)
		}
	}
	denominator = distances(-1, missing) // member −1 would be at x = 0
	common := new(big.Int).Set(denominator)
	numerators = make([]*big.Int, len(members))
	for i, member := range members {
		c := distances(member, missing)
		numerators[i] = c.Mul(c, l.binomials[member])
		common.GCD(nil, nil, common, c)
	}
	for _, c := range numerators {
		c.Quo(c, common)
	}
	return numerators, denominator.Quo(denominator, common)
}

// distances returns the product of m − member over the missing members.
func distances(member int, missing []int) *big.Int {
	product := big.NewInt(1)
	for chunk := range slices.Chunk(missing, 8) { // eight factors up to 2^7 fit an int64
		part := int64(1)
		for _, m := range chunk {
			part *= int64(m - member)
		}
		product.Mul(product, big.NewInt(part))
	}
	return product
}
