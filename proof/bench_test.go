package proof_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/proof"
)

// busy returns a group whose members have taken turns to send batches of 64 messages, all in epoch 0.
func busy(n, epochs, count, size int) *notary.Group {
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
	for range epochs - 1 {
		g.Change(memberNames(n)...)
	}
	return g
}

// BenchmarkProof parses and verifies the proof of an empty message, from the first fingerprint. Every member has
// sent something, so each succession has a line for each.
func BenchmarkProof(b *testing.B) {
	for _, n := range []int{4, 31} {
		for _, epochs := range []int{1, 100} {
			b.Run(fmt.Sprintf("n=%d/epochs=%d", n, epochs), func(b *testing.B) {
				g := busy(n, epochs, 64*n, 0)
				file, trust := g.Proof(1).Marshal(), fingerprint(g, 0)
				for b.Loop() {
					must(verifyFile(trust, file))
				}
				b.ReportMetric(float64(len(file)), "file-bytes")
			})
		}
	}
}

// BenchmarkPage verifies pages of 1 MiB, or of 16,384 messages if that is less, in a group of four.
func BenchmarkPage(b *testing.B) {
	for _, size := range []int{16, 256, 64 << 10} {
		b.Run(fmt.Sprint("size=", size), func(b *testing.B) {
			count := min(1<<20/size, 1<<14)
			g := busy(4, 1, count, size)
			page, trust := g.Page(0, count), proof.TrustGroup(g.Files[0])
			b.SetBytes(int64(count * size))
			for b.Loop() {
				must(must(proof.NewVerifier(trust, proof.Query{})).Verify(page))
			}
			b.ReportMetric(float64(b.N*count)/b.Elapsed().Seconds(), "messages/s")
		})
	}
}
