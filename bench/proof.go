package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/proof"
)

// timeProof parses and verifies one proof again and again, trusting the first epoch. The notary makes the proof,
// because real nodes would need a key ceremony for each epoch.
func timeProof(s spec, length time.Duration) (result, error) {
	var names []string
	for i := range s.n {
		names = append(names, fmt.Sprint("node", i+1))
	}
	g := notary.New("testnet", names...)
	for _, name := range names { // a succession has a line for each member that has sent anything
		g.Publish(name, "", strings.Repeat("x", s.size))
	}
	for range s.epochs - 1 {
		g.Change(names...)
	}
	file, trust := g.Proof(1).Marshal(), proof.TrustID(g.Files[0].ID())
	var times series
	for end := time.Now().Add(length); len(times) < 3 || time.Now().Before(end); {
		start := time.Now()
		p, err := proof.Parse(file)
		if err == nil {
			_, err = p.Verify(trust)
		}
		if err != nil {
			return result{}, err
		}
		times = append(times, time.Since(start).Seconds()*1e3)
	}
	return result{uint64(len(times)), map[unit]float64{medianWait: times.median(), proofBytes: float64(len(file) - s.size)}}, nil
}
