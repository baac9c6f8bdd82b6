package main

import (
	"fmt"
	"io"

	"github.com/bcrb-net/bcrb/internal/lab/sim"
	"github.com/bcrb-net/bcrb/protocol"
)

// compare prints how bcrb and the baselines fare against front-runners, and what each costs.
func compare(first, count uint64, out io.Writer) error {
	races, err := sim.Races(first, count)
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "| Protocol | Front-runs tried | Succeeded | Correct members' batches out of order |\n|---|--:|--:|--:|")
	for _, r := range races {
		fmt.Fprintf(out, "| %s | %d | %d | %d |\n", r.Protocol, r.Tried, r.Succeeded, r.Misordered)
	}
	fmt.Fprintln(out, "\n| Members | Protocol | Frames | Metadata bytes | INIT | ECHO | READY | ACK |\n|--:|---|--:|--:|--:|--:|--:|--:|")
	for n := 4; n <= protocol.MaxMembers; n *= 2 {
		costs, err := sim.Costs(n)
		if err != nil {
			return err
		}
		for _, c := range costs {
			fmt.Fprintf(out, "| %d | %s | %d | %d |", n, c.Protocol, c.Frames, c.Metadata)
			for kind := protocol.Init; kind <= protocol.Ack; kind++ {
				if size, used := c.Largest[kind]; used {
					fmt.Fprintf(out, " %d", size)
				}
				fmt.Fprint(out, " |")
			}
			fmt.Fprintln(out)
		}
	}
	return nil
}
