package keys

import (
	"math/big"
	"math/bits"
	"slices"
)

// evalSecret returns a member's key share, which is the secret polynomial's value at x = member+1.
func evalSecret(coefficients []*scalar, member int) *scalar {
	x, sum := scalarOf(uint64(member+1)), new(scalar)
	for _, c := range slices.Backward(coefficients) {
		sum.Add(sum.Mul(sum, x), c)
	}
	return sum
}

// evalPublic returns a member's verification key, which is the public polynomial's value at x = member+1. As
// x has at most eight bits, doubling and adding is many times as fast as a general multiplication.
func evalPublic(coefficients []*point, member int) *point {
	x, sum := uint(member+1), newPoint()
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

// lagrange interpolates a polynomial at zero from its values at any subset of x = 1…n. If M is the set of the
// x that are missing from the subset, the Lagrange coefficient of x is
//
//	(−1)^(x−1) · C(n, x) · ∏ (m − x)/m   over m in M.
//
// When the coefficients are written over a common denominator, their numerators are integers far shorter than a
// scalar. So it is quick to multiply a point by a numerator, and the numerators are so cheap to compute that they
// need no cache.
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
	missing := make([]int, 0, MaxMembers)
	for m := range l.binomials {
		if !slices.Contains(members, m) {
			missing = append(missing, m)
		}
	}
	// One allocation holds all the factors. A binomial has fewer than n bits, and it is multiplied by one
	// difference m − member for each missing member m, which adds up to 7 bits.
	words := (len(l.binomials)+7*len(missing))/bits.UintSize + 2
	room, terms := make([]big.Word, words*len(members)), make([]term, len(members))
	for i, member := range members {
		t := &terms[i]
		t.point = *values[i]
		t.factor.SetBits(room[i*words : i*words : (i+1)*words])
		mulDistances(t.factor.Set(l.binomials[member]), member, missing)
	}
	sum := collapsePublic(terms)

	// The Lagrange coefficients add up to 1, so their numerators add up to the denominator. sum.factor divides
	// all the numerators, so it also divides the denominator.
	// Member i is at x = i+1, so passing member −1 gives the product of the missing x.
	denominator := mulDistances(big.NewInt(1), -1, missing)
	if denominator.Cmp(&sum.factor) == 0 {
		return &sum.point
	}
	return mulPublic(invertPublic(denominator.Quo(denominator, &sum.factor)), &sum.point)
}

// mulDistances multiplies product by m − member for each missing member m, and returns it.
func mulDistances(product *big.Int, member int, missing []int) *big.Int {
	for chunk := range slices.Chunk(missing, 8) { // eight factors up to 2^7 fit an int64
		part := int64(1)
		for _, m := range chunk {
			part *= int64(m - member)
		}
		product.Mul(product, big.NewInt(part))
	}
	return product
}
