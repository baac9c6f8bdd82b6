package home

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

var sizePattern = regexp.MustCompile(`^([0-9]{1,30}(?:\.[0-9]{1,30})?)\pZ*([A-Za-z]*)$`)

// A bare K, M, G or T is binary, as for du, systemd and Docker.
var units = map[string]int64{
	"": 1, "b": 1, "byte": 1, "bytes": 1,
	"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
	"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40,
}

// ParseSize reads a number of bytes, such as "10GiB", "10G", "1.5 GB" or "4096".
func ParseSize(s string) (int64, error) {
	match := sizePattern.FindStringSubmatch(textfile.Trim(s))
	if match == nil || units[strings.ToLower(match[2])] == 0 {
		return 0, fmt.Errorf(`%.64q is not a size; write a number and one of B, KiB, MiB, GiB, TiB, kB, MB, GB or TB, such as "10GiB", or 0 for no limit`, s)
	}
	size, _ := new(big.Rat).SetString(match[1]) // the pattern admits only decimals
	size.Mul(size, big.NewRat(units[strings.ToLower(match[2])], 1))
	bytes := new(big.Int).Quo(size.Num(), size.Denom())
	switch {
	case !bytes.IsInt64():
		return 0, fmt.Errorf("%q is too large a size; the limit is just under 8388608TiB", s)
	case bytes.Sign() == 0 && size.Sign() != 0:
		return 0, fmt.Errorf(`%q is less than a byte; add a unit, as in "0.5GiB"`, s)
	}
	return bytes.Int64(), nil
}

// MinMemberRate is the lowest member_rate that is accepted, in bytes a second. A lower value almost certainly
// lacks its unit.
const MinMemberRate = 1 << 10

var (
	perSecond = regexp.MustCompile(`(?i)\pZ*/\pZ*s(ec(ond)?)?$`)
	bitUnit   = regexp.MustCompile(`[KMGT]i?b$`)
)

// ParseRate reads bytes a second, such as "1MiB/s", or 0 for no limit.
func ParseRate(s string) (int64, error) {
	text := textfile.Trim(s)
	size := perSecond.ReplaceAllString(text, "")
	rate, err := ParseSize(size)
	switch {
	case err != nil || size == text && rate != 0:
		return 0, fmt.Errorf(`%.64q is not a rate; write a size and /s, such as "1MiB/s", or 0 for no limit`, s)
	case bitUnit.MatchString(size):
		return 0, fmt.Errorf(`%q could mean bits; write bytes, such as "1MB/s" or "1MiB/s"`, s)
	case rate != 0 && rate < MinMemberRate:
		return 0, fmt.Errorf("%q is too low; give at least 1KiB/s, or 0 for no limit", s)
	}
	return rate, nil
}

// formatSize writes n exactly, in the largest binary unit that divides it.
func formatSize(n int64) string {
	for _, unit := range []string{"TiB", "GiB", "MiB", "KiB"} {
		if size := units[strings.ToLower(unit)]; n%size == 0 {
			return strconv.FormatInt(n/size, 10) + unit
		}
	}
	return strconv.FormatInt(n, 10) + "B"
}
