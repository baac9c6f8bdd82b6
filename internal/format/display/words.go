package display

import (
	"fmt"
	"strconv"
	"strings"
)

// Size spells a number of bytes in binary units: "512 B", "4 MiB", "1.5 GiB".
func Size(bytes int64) string {
	units := []string{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"}
	value := float64(bytes)
	for value >= 1023.95 { // would round to 1024.0
		value /= 1024
		units = units[1:]
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", value), ".0") + " " + units[0]
}

// Count spells a number with its regular noun: "1 message", "2 messages".
func Count(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.FormatUint(n, 10) + " " + noun
}

// List joins names as a sentence would: "a", "a and b", "a, b and c".
func List(names []string) string {
	if len(names) < 2 {
		return strings.Join(names, "")
	}
	last := len(names) - 1
	return strings.Join(names[:last], ", ") + " and " + names[last]
}

// NoProposal returns the message for a fingerprint that matches no proposal. The message lists the
// fingerprints of the open proposals.
func NoProposal(fingerprint string, open []string) string {
	others := "and none is open"
	if len(open) > 0 {
		others = "but there is " + List(open)
	}
	return fmt.Sprintf("no proposal has the fingerprint %s, %s", fingerprint, others)
}
