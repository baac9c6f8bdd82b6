package api

import (
	"crypto/x509"
	"fmt"
	"slices"
	"time"
)

// expiryNotice is how long before a certificate expires the warnings begin. The usual 90-day certificates are
// renewed automatically 30 days before they expire, so a warning means that a renewal has failed.
const expiryNotice = 14 * 24 * time.Hour

// DescribeValidity checks the dates of a certificate chain, whose first certificate is the API's own. The
// text says which certificate has expired, is not valid yet, or expires soon. It is empty if all dates are
// fine.
func DescribeValidity(chain []*x509.Certificate, now time.Time) (text string, valid bool) {
	name := func(c *x509.Certificate) string {
		if c == chain[0] {
			return "the API's certificate"
		}
		return fmt.Sprintf("the certificate %.80q in the API's chain", c.Subject)
	}
	const layout = "2006-01-02 15:04:05 UTC"
	first := FirstToExpire(chain)
	if now.After(first.NotAfter) {
		return fmt.Sprintf("%s expired on %s, so clients may refuse to connect; renew it", name(first), first.NotAfter.UTC().Format(layout)), false
	}
	for _, c := range chain {
		if now.Before(c.NotBefore) {
			return fmt.Sprintf("%s is not valid before %s, so clients may refuse to connect; check the clock, or replace it",
				name(c), c.NotBefore.UTC().Format(layout)), false
		}
	}
	if now.Add(expiryNotice).After(first.NotAfter) {
		text = fmt.Sprintf("%s expires on %s; renew it before then", name(first), first.NotAfter.UTC().Format(layout))
	}
	return text, true
}

// FirstToExpire returns the certificate of the chain that expires first.
func FirstToExpire(chain []*x509.Certificate) *x509.Certificate {
	return slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
}
