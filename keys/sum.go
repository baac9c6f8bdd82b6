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

// collapsePublic returns one term with the same value as the sum of the terms, and uses
// them up. Its factor is the greatest common divisor of theirs, which must not be zero.
//
// This is the method of Bos and Coster: for the two largest factors, aP + bQ is
// (a − qb)P + b(Q + qP). The quotient q is nearly always 1, so one addition takes several
// bits off a factor, no table is built, and a divisor common to all costs nothing.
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
