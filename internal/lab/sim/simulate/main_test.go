package main

import (
	"strings"
	"testing"
)

func TestCommandLine(t *testing.T) {
	for _, test := range []struct {
		args   string
		status int
		want   string
	}{
		{"--first 5 --count 3", passed, "no fault in seeds 5 to 7"},
		{"--first 18446744073709551615 --count 1", passed, "no fault in seeds"},
		{"--replay 5", passed, "-- healed"},
		{"--replay 5 --full", passed, " sends INIT "},
		{"--changes --count 3", passed, " changes\n"},
		{"--changes --replay 5", passed, " finishes 0 at "},
		{"--changes --compare", wrongUsage, "no changes of members"},
		{"--help", passed, "Usage:"},
		{"--count 0", wrongUsage, "at least 1"},
		{"--count many", wrongUsage, `invalid value "many"`},
		{"--first 18446744073709551615 --count 2", wrongUsage, "64 bits"},
		{"--replay 5 --count 3", wrongUsage, "no flag but --full"},
		{"--full", wrongUsage, "needs --replay"},
		{"5", wrongUsage, `unexpected argument "5"`},
	} {
		var stdout, stderr strings.Builder
		status := run(strings.Fields(test.args), &stdout, &stderr)
		out := stdout.String()
		if test.status != passed {
			out = stderr.String()
		}
		if status != test.status || !strings.Contains(out, test.want) {
			t.Errorf("%s: status %d, want %d and %q in:\n%s", test.args, status, test.status, test.want, out)
		}
	}
}
