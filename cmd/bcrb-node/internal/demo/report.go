package demo

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

// Report runs every check, writes a line for each, and returns the failures.
func (t Transcript) Report(w io.Writer) error {
	var errs []error
	for _, check := range []struct {
		name, claim string
		err         error
	}{
		{"agreement", "all delivered the same messages, byte for byte", t.CheckAgreement()},
		{"integrity", "none was lost, changed, forged or repeated", t.CheckIntegrity()},
		{"causal order", "none overtook one delivered before it was published", t.CheckOrder()},
	} {
		if check.err != nil {
			fmt.Fprintf(w, "  FAILED  %-12s  %v\n", check.name, check.err)
			errs = append(errs, fmt.Errorf("%s is broken: %w", check.name, check.err))
			continue
		}
		fmt.Fprintf(w, "  ok      %-12s  %s\n", check.name, check.claim)
	}
	return errors.Join(errs...)
}

// writeOrders writes a line for each of members: its history, with every
// message shown as its place in t.Sent, from 1.
func (t Transcript) writeOrders(w io.Writer, members []string) {
	width := len(members[len(members)-1])
	for _, member := range members {
		var numbers []string
		for _, m := range t.Delivered[member] {
			i := slices.IndexFunc(t.Sent, func(s Sent) bool { return s.Name == m.Name && s.Seq == m.Seq })
			if i < 0 {
				numbers = append(numbers, "?")
				continue
			}
			numbers = append(numbers, strconv.Itoa(i+1))
		}
		fmt.Fprintf(w, "  %-*s  %s\n", width, member, strings.Join(numbers, " "))
	}
}
