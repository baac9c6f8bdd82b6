package keys

import (
	"math/big"
	"slices"
)

// A term is an integer, of either sign, times a point.
type term struct {
	factor big.Int
	point  point
}

// collapsePublic returns one term that equals the sum of the given terms, and overwrites those terms. The
// result's factor is the greatest common divisor of their factors, which must not be zero.
//
// This is the method of Bos and Coster. If a and b are the two largest factors, it rewrites aP + bQ as
// (a − qb)P + b(Q + qP), where q is the quotient of a and b. It repeats that until only one factor is not zero.
// The quotient is nearly always 1, so a step usually costs one point addition, and shortens the largest factor by
// several bits. The method needs no table of multiples, and takes no more steps if all factors have a large
// common divisor.
func collapsePublic(terms []term) *term {
	rising := make([]*term, len(terms))
	for i := range terms {
		t := &terms[i]
		if t.factor.Sign() < 0 {
			t.factor.Neg(&t.factor)
			t.point.Neg(&t.point)
		}
		rising[i] = t
	}
	slices.SortFunc(rising, compareFactors)
	var quotient, remainder big.Int
	for len(rising) > 1 {
		rest := rising[:len(rising)-1]
		largest, next := rising[len(rest)], rest[len(rest)-1]
		largest.factor.Sub(&largest.factor, &next.factor)
		next.point.Add(&next.point, &largest.point)
		if compareFactors(largest, next) >= 0 {
			quotient.QuoRem(&largest.factor, &next.factor, &remainder)
			largest.factor.Set(&remainder)
			addMultiplePublic(&next.point, &quotient, largest.point)
		}
		rising = rest
		if largest.factor.Sign() != 0 {
			place, _ := slices.BinarySearchFunc(rest, largest, compareFactors)
			rising = slices.Insert(rest, place, largest)
		}
	}
	return rising[0]
}

func compareFactors(a, b *term) int { return a.factor.CmpAbs(&b.factor) }

// addMultiplePublic adds kP to sum, for a k that is not negative.
func addMultiplePublic(sum *point, k *big.Int, p point) {
	for bit := range k.BitLen() {
		if bit > 0 {
			p.Add(&p, &p)
		}
		if k.Bit(bit) == 1 {
			sum.Add(sum, &p)
		}
	}
}
