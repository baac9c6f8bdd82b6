package topic

import (
	"regexp"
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
