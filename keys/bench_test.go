package keys

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

func BenchmarkSeal(b *testing.B) {
	k := newFixture(4).ring(0)
	for _, size := range []int{256, 1 << 20} {
		buf := make([]byte, SealPrefix+size, SealOverhead+size)
		b.Run(fmt.Sprintf("bytes=%d", size), func(b *testing.B) {
			for b.Loop() {
				k.Seal(1, buf)
			}
		})
		b.Run(fmt.Sprintf("bytes=%d/prepared", size), func(b *testing.B) {
			e := k.newEphemeral()
			for b.Loop() {
				k.prepared.Store(e)
				k.Seal(1, buf)
			}
		})
	}
}

func BenchmarkCheck(b *testing.B) {
	k := newFixture(4).ring(0)
	for _, size := range []int{256, 1 << 20} {
		c := k.Seal(1, make([]byte, SealPrefix+size))
		b.Run(fmt.Sprintf("bytes=%d", size), func(b *testing.B) {
			for b.Loop() {
				must(k.Check(0, 1, c.Data))
			}
		})
	}
}

func BenchmarkShare(b *testing.B) {
	k := newFixture(4).ring(0)
	c := k.Seal(1, make([]byte, SealPrefix))
	for b.Loop() {
		must(k.Share(c.Capsule))
	}
}

// BenchmarkOpen shuffles the order of the shares for every batch.
func BenchmarkOpen(b *testing.B) {
	for _, n := range []int{4, 7, 16, 31, 64, 128} {
		f := newFixture(n)
		k := f.ring(0)
		c := k.Seal(1, make([]byte, SealPrefix+256))
		shares, scratch := f.sharesOf(c), make([]byte, len(c.Data))
		shares[0].Share = must(k.Share(c.Capsule)) // a member computes its own share before it opens a batch
		others, random := shares[1:], rand.New(rand.NewPCG(1, 2))
		b.Run(fmt.Sprintf("n=%d/fast", n), func(b *testing.B) {
			for b.Loop() {
				random.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
				must(k.Open(c, shares, scratch))
			}
		})
		b.Run(fmt.Sprintf("n=%d/checked", n), func(b *testing.B) {
			shares[1] = shifted(shares[1], generator)
			for b.Loop() {
				k.suspects[shares[1].Member].Store(false)
				must(k.Open(c, shares, scratch))
			}
		})
	}
}

func BenchmarkLoad128(b *testing.B) {
	f := newFixture(128)
	group, cert := f.group.Marshal(), f.cert.Marshal()
	for b.Loop() {
		g := must(ParseGroup(group))
		must(NewKeyring(f.ids[0], g, must(ParseCertificate(cert, g)), f.shares[0]))
	}
}
