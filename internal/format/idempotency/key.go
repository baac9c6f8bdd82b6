// Package idempotency has the forms in which an idempotency key is written and stored.
package idempotency

import (
	"crypto/sha256"
	"fmt"
	"strings"
)

var (
	escaper   = strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	unescaper = strings.NewReplacer(`\\`, `\`, `\"`, `"`)
)

// Quote puts a key in double quotes, as the IETF's draft does in an Idempotency-Key header.
func Quote(key string) string { return `"` + escaper.Replace(key) + `"` }

// Bare removes the double quotes of [Quote], and undoes the escapes \" and \\ (RFC 8941, section 3.3.3). Any other
// text is a key as it stands. Bare removes one pair of quotes after another, but never leaves an empty key. So a
// key means the same however many clients on its way have quoted it.
func Bare(key string) string {
	for len(key) >= 2 {
		inner := unescaper.Replace(key[1 : len(key)-1])
		if inner == "" || Quote(inner) != key {
			break
		}
		key = inner
	}
	return key
}

// OnTopic returns the key that a node uses in place of key, when the publisher's token is limited to some
// topics. Such a publisher then cannot find out which keys other topics have used, or take one before they do. It
// can still make the node forget them, since a node remembers only its latest keys, of all topics together.
//
// The result depends on the topic and not on the token, so a retry is still safe after the token has been replaced.
//
// Stores keep the hashes of these keys, so the form must never change.
func OnTopic(topic, key string) string {
	return fmt.Sprintf("bcrb-topic-key:%x", sha256.Sum256([]byte(topic+" "+Bare(key)))) // no topic has a space
}
