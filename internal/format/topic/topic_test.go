package topic

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestValidIsTheDocumentedPattern(t *testing.T) {
	documented := regexp.MustCompile(`^[A-Za-z0-9._/-]{0,128}$`)
	names := []string{"", "a/b.c_d-9", "é", strings.Repeat("x", 128), strings.Repeat("x", 129)}
	for c := range 256 {
		names = append(names, string([]byte{'a', byte(c)}))
	}
	for _, name := range names {
		if want := documented.MatchString(name); Valid(name) != want || (Check(name) == nil) != want {
			t.Errorf("%q: valid is %v, with the error %v", name, Valid(name), Check(name))
		}
	}
}

func TestFilter(t *testing.T) {
	for want, filter := range map[string]Filter{
		",a,a/b,ab,b": nil,
		"a,a/b,ab":    {"a*"},
		"a/b,b":       {"a/*", "b"},
		",a":          {"", "a"},
	} {
		var got []string
		for _, name := range []string{"", "a", "a/b", "ab", "b"} {
			if filter.Selects(name) {
				got = append(got, name)
			}
		}
		if strings.Join(got, ",") != want || filter.Check() != nil {
			t.Errorf("%q selects %q, with the error %v", filter, got, filter.Check())
		}
	}
	for _, bad := range []string{"*a", "a**", "a b", "a,b"} {
		if (Filter{"a", bad}).Check() == nil {
			t.Errorf("%q is taken", bad)
		}
	}
}

// A filter must cover a pattern exactly if it selects every name that the pattern does.
func TestCoversAgreesWithSelects(t *testing.T) {
	patterns := []string{"", "*", "a", "a*", "a/", "a/*", "a/b", "a/b*", "ab", "b*"}
	var names []string
	for _, pattern := range patterns {
		start := strings.TrimSuffix(pattern, "*")
		names = append(names, start, start+"z")
	}
	filters := []Filter{nil}
	for _, first := range patterns {
		for _, second := range patterns {
			filters = append(filters, Filter{first, second})
		}
	}
	for _, filter := range filters {
		for _, pattern := range patterns {
			want := !slices.ContainsFunc(names, func(name string) bool { return Filter{pattern}.Selects(name) && !filter.Selects(name) })
			if filter.Covers(pattern) != want {
				t.Errorf("%q covers %q: got %v", filter, pattern, !want)
			}
		}
	}
}
