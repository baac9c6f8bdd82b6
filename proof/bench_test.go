package proof_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/proof"
)

// busy returns a group whose four members have taken turns to send batches of 64 messages.
func busy(count, size int) *notary.Group {
	const n = 4
	g := notary.New("team", memberNames(n)...)
	members, seqs, data := g.Latest().Members(), make([]uint64, n), make([]byte, size)
	for i := range count {
		batch := i / 64
		m := members[batch%n]
		seqs[batch%n]++
		g.Messages = append(g.Messages, proof.Message{
			Sender: m.ID, Name: m.Name, Seq: seqs[batch%n], Topic: "news", Time: time.Unix(1767225600+int64(batch), 0).UTC(), Data: data,
		})
	}
	return g
}

// BenchmarkPage verifies pages of 1 MiB, or of 16,384 messages if that is less, in a group of four.
func BenchmarkPage(b *testing.B) {
	for _, size := range []int{16, 256, 64 << 10} {
		b.Run(fmt.Sprint("size=", size), func(b *testing.B) {
			count := min(1<<20/size, 1<<14)
			g := busy(count, size)
			page, trust := g.Page(0, count), proof.TrustGroup(g.Files[0])
			b.SetBytes(int64(count * size))
			for b.Loop() {
				must(must(proof.NewVerifier(trust, proof.Query{})).Verify(page))
			}
			b.ReportMetric(float64(b.N*count)/b.Elapsed().Seconds(), "messages/s")
		})
	}
}
