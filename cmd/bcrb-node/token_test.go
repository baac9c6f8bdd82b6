package main

import (
	"testing"
	"time"
)

func TestParseLifetime(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"30d": 30 * day, "1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour, "90m": 90 * time.Minute, "1h30m": 90 * time.Minute, "1s": time.Second,
		"99999d": 99999 * day,
	} {
		if got, ok := parseLifetime(text); got != want || !ok {
			t.Errorf("%s gives %v, %v", text, got, ok)
		}
	}
	for _, text := range []string{
		"", "0", "0d", "30", "d", "-1h", "-1d", "1d-1h", "12h1d", "1d1d", "999ms", "1y", "2027-01-31", "300000d", "99999d2000000h",
	} {
		if got, ok := parseLifetime(text); ok {
			t.Errorf("%q gives %v", text, got)
		}
	}
}
