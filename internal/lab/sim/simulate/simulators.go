package main

import (
	"fmt"
	"io"
	"iter"

	"github.com/bcrb-net/bcrb/internal/lab/sim"
	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs"
)

// A simulator gives each seed's fault in words, which are empty if there is none. It prints
// as the counts of all that it has played.
type simulator interface {
	fmt.Stringer
	play(first, count uint64) iter.Seq2[uint64, string]
	replay(seed uint64, out io.Writer, full bool) string
	command() string
}

func describe[Violation any](v *Violation) string {
	if v == nil {
		return ""
	}
	return fmt.Sprint(v)
}

type fixedMembers struct{ sim.Counts }

func (s *fixedMembers) play(first, count uint64) iter.Seq2[uint64, string] {
	return func(yield func(uint64, string) bool) {
		for result := range sim.RunAll(first, count) {
			s.Add(result.Counts)
			if !yield(result.Seed, describe(result.Violation)) {
				return
			}
		}
	}
}

func (*fixedMembers) replay(seed uint64, out io.Writer, full bool) string {
	return describe(sim.Replay(seed, out, full).Violation)
}

func (*fixedMembers) command() string { return "scripts/simulate.sh" }

type changingMembers struct{ epochs.Counts }

func (s *changingMembers) play(first, count uint64) iter.Seq2[uint64, string] {
	return func(yield func(uint64, string) bool) {
		for result := range epochs.RunAll(first, count) {
			s.Add(result.Counts)
			if !yield(result.Seed, describe(result.Violation)) {
				return
			}
		}
	}
}

func (*changingMembers) replay(seed uint64, out io.Writer, full bool) string {
	return describe(epochs.Replay(seed, out, full).Violation)
}

func (*changingMembers) command() string { return "scripts/simulate.sh --changes" }
