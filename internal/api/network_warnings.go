package api

import (
	"context"
	"crypto/x509"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/task"
)

// expiryNotice is how long before a certificate expires the warnings begin. Automatic
// renewals of the usual 90-day certificates come at 30 days, so by then one has failed.
const expiryNotice = 14 * 24 * time.Hour

// warnings returns what the owner should mend in the API's certificate and secrets, as they
// are on disk now. Only those for the owner name files.
func (n *network) warnings(forOwner bool) (all []string) {
	if p := n.pair; p != nil {
		chain, trouble := p.inspect()
		if text, _ := describeValidity(chain, time.Now()); text != "" && forOwner {
			all = append(all, fmt.Sprintf("%s; the node reads %s again when it changes", text, p.certFile))
		} else if text != "" {
			all = append(all, text)
		}
		if forOwner && trouble != "" {
			all = append(all, "the API keeps its former certificate: "+trouble)
		}
		if forOwner && isOpenToOthers(p.keyFile) {
			all = append(all, fmt.Sprintf("other users can read or change the API's key in %s, and could pose as this node; run chmod 600 on it", p.keyFile))
		}
	}
	if forOwner && isOpenToOthers(n.tokenFile) {
		all = append(all, fmt.Sprintf("other users can read or change the API's list of tokens in %s; run chmod 600 on it", n.tokenFile))
	}
	return all
}

// logWarnings logs those that were not among the former, and returns all. It logs them as
// errors, which alone show by default.
func (n *network) logWarnings(former []string) []string {
	all := n.warnings(true)
	for _, text := range all {
		if !slices.Contains(former, text) {
			log.Error(text)
		}
	}
	return all
}

// watchFiles notices an expiry or a renewal even while no client connects.
func (n *network) watchFiles(ctx context.Context, interval time.Duration, logged []string) {
	for task.Sleep(ctx, interval) == nil {
		logged = n.logWarnings(logged)
	}
}

// withWarnings returns a status's notes with the network's warnings added.
func (s *Server) withWarnings(notes []string) []string {
	if n := s.network.Load(); n != nil {
		return append(slices.Clip(notes), n.warnings(!s.remote)...)
	}
	return notes
}

// isOpenToOthers lets pass a file that its owner shares with this user through a group, as
// Debian's ssl-cert and Kubernetes' fsGroup do.
func isOpenToOthers(path string) bool {
	info, err := os.Stat(path)
	if err != nil || runtime.GOOS == "windows" { // whose modes say nothing of other users
		return false
	}
	return info.Mode()&0o006 != 0 || info.Mode()&0o060 != 0 && osfile.Owner{}.Has(info)
}

// describeValidity says what is wrong with the dates of a chain, whose first certificate is
// the API's own, or soon will be. The text is empty if nothing is.
func describeValidity(chain []*x509.Certificate, now time.Time) (text string, valid bool) {
	name := func(c *x509.Certificate) string {
		if c == chain[0] {
			return "the API's certificate"
		}
		return fmt.Sprintf("the certificate %.80q in the API's chain", c.Subject)
	}
	const layout = "2006-01-02 15:04:05 UTC"
	first := firstToExpire(chain)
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

func firstToExpire(chain []*x509.Certificate) *x509.Certificate {
	return slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
}

// RegisterMetrics adds the metrics of the API's certificate, if it has one, until Close. It
// may be called once, after ListenNetwork and not together with Close.
func (s *Server) RegisterMetrics(registry prometheus.Registerer) error {
	n := s.network.Load()
	if n == nil || n.pair == nil {
		return nil
	}
	// The label tells apart the servers that share a registry.
	desc := prometheus.NewDesc("bcrb_api_certificate_expiry_timestamp_seconds",
		"When the first certificate of the API's chain to expire does so, in Unix time.", nil, prometheus.Labels{"url": n.url})
	collector := prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		chain, _ := n.pair.inspect()
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(firstToExpire(chain).NotAfter.Unix()))
	})
	if err := registry.Register(collector); err != nil {
		return err
	}
	n.unregister = func() { registry.Unregister(collector) }
	return nil
}
