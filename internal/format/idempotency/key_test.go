package idempotency

import "testing"

func TestBare(t *testing.T) {
	for key, want := range map[string]string{
		`a`: `a`, `"a"`: `a`, `"a\"b\\c"`: `a"b\c`, `" é "`: ` é `, `"\"a\""`: `a`, `""`: `""`,
		// These are not well quoted.
		`"`: `"`, `"a`: `"a`, `a"`: `a"`, `"a"b"`: `"a"b"`, `"a\b"`: `"a\b"`, `"a\"`: `"a\"`, `'a'`: `'a'`,
	} {
		if got := Bare(key); got != want {
			t.Errorf("%s gives %s, want %s", key, got, want)
		}
	}
}

// The expected hash is that of: printf 'orders/eu order-17' | sha256sum
func TestOnTopicKeepsItsForm(t *testing.T) {
	const want = "bcrb-topic-key:1cc309738ded56156d054ad5ee07bd3fe3bd1ba4e2cd36d033bdd8af7c8f3b1c"
	for _, key := range []string{`order-17`, `"order-17"`} {
		if got := OnTopic("orders/eu", key); got != want {
			t.Errorf("%s gives %s", key, got)
		}
	}
}
