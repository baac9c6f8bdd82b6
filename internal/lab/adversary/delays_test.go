package adversary

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A delayAttack is one way to be late. Its victim is the last correct member of the group.
type delayAttack struct {
	name      string
	members   int
	size      int // of the first attacker's messages, in bytes
	attackers func(victim []string, delay time.Duration) []Behaviour
}

func lateFrames(kind protocol.Kind) func([]string, time.Duration) []Behaviour {
	return func(victim []string, delay time.Duration) []Behaviour { return []Behaviour{Late{victim, kind, delay}} }
}

// lateAnswers returns two attackers. The first makes the victim need repair, and the second answers the
// repair late.
func lateAnswers(step int) func([]string, time.Duration) []Behaviour {
	return func(victim []string, delay time.Duration) []Behaviour {
		noShares := Withhold{From: []string{"node1", "node2", "node3", "node4", "node5"}, Kinds: []protocol.Kind{protocol.Ack}}
		return []Behaviour{Late{victim, protocol.Init, time.Hour}, All{noShares, LateRepair{delay, step}}}
	}
}

var delayAttacks = []delayAttack{
	{"INIT", 4, 1, lateFrames(protocol.Init)},
	{"ECHO", 4, 1, lateFrames(protocol.Echo)},
	{"READY", 4, 1, lateFrames(protocol.Ready)},
	{"ACK", 4, 1, lateFrames(protocol.Ack)},
	{"log-in-steps", 4, 64 << 10, func(victim []string, delay time.Duration) []Behaviour {
		return []Behaviour{All{Late{To: victim}, Trickle{victim, 8 << 10, delay}}}
	}},
	{"report", 4, 1, func(victim []string, delay time.Duration) []Behaviour {
		return []Behaviour{All{Late{To: victim}, LateReports{delay}}}
	}},
	{"answer", 7, 1, lateAnswers(0)},
	{"answer-in-steps", 7, 64 << 10, lateAnswers(8 << 10)},
}

// BenchmarkLateness runs each delayAttack with delays just below and above each timer of a node. It fails if
// a correct member's median wait is over ten times what it was while the attackers were idle.
//
//	go test ./internal/lab/adversary -run - -bench Lateness -benchtime 1x
func BenchmarkLateness(b *testing.B) {
	const ms = time.Millisecond
	for _, p := range delayAttacks {
		for _, delay := range []time.Duration{ms, 8 * ms, 12 * ms, 90 * ms, 240 * ms, 300 * ms, 1900 * ms, 4900 * ms, 6900 * ms} {
			b.Run(fmt.Sprint(p.name, "/", delay), func(b *testing.B) {
				victim := []string{fmt.Sprint("node", p.members-(p.members-1)/3)}
				s := startGroup(b, p.members, p.attackers(victim, delay)...)
				s.AwaitLinks()
				baseline := s.medianWait(500 * ms)
				ctx, stop := context.WithCancel(s.ctx)
				var publishing sync.WaitGroup
				publishing.Go(func() { s.attackers[0].publishFlatOut(ctx, make([]byte, p.size)) })
				attacked := s.medianWait(2*time.Second + delay)
				stop()
				publishing.Wait()

				ratio := float64(attacked) / float64(baseline)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(baseline.Seconds()*1000, "baseline-ms")
				b.ReportMetric(attacked.Seconds()*1000, "attacked-ms")
				b.ReportMetric(ratio, "times")
				if s.View(0, s.correct).Delivered == 0 || s.attackers[0].Score().Tried == 0 {
					b.Error("the attack never got under way")
				}
				if ratio > 10 {
					b.Errorf("the median rose from %v to %v", baseline, attacked)
				}
			})
		}
	}
}

// publishFlatOut fills each slot once the one before has committed.
func (m *Member) publishFlatOut(ctx context.Context, message []byte) {
	for slot := uint64(1); m.Publish(ctx, message) == nil && m.AwaitShares(ctx, slot) == nil; slot++ {
	}
}

// medianWait returns the median time from publishing to delivery. It publishes at an even pace, whether or
// not earlier messages have arrived, so a long stall affects as many samples as its length deserves.
func (s *fixture) medianWait(length time.Duration) time.Duration {
	const gap = 50 * time.Millisecond
	n, waits := s.Node(0), make([]time.Duration, length/gap)
	var probes sync.WaitGroup
	for i := range waits {
		probes.Go(func() {
			began := time.Now()
			seq, err := n.Publish(s.ctx, []byte("probe"))
			if err == nil {
				err = n.AwaitDelivery(s.ctx, seq)
			}
			if err != nil {
				s.Error(err)
			}
			waits[i] = time.Since(began)
		})
		time.Sleep(gap)
	}
	probes.Wait()
	slices.Sort(waits)
	return waits[len(waits)/2]
}
