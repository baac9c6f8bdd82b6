package server

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/task"
)

// warnings returns the problems with the API's certificate, TLS key and token file, as they are on disk now.
// File names, and the problems that only the owner needs to know of, are included only if forOwner is true.
func (n *network) warnings(forOwner bool) (all []string) {
	if p := n.pair; p != nil {
		chain, problem := p.inspect()
		if text, _ := api.DescribeValidity(chain, time.Now()); text != "" && forOwner {
			all = append(all, fmt.Sprintf("%s; the node reads %s again when it changes", text, p.certFile))
		} else if text != "" {
			all = append(all, text)
		}
		if forOwner && problem != "" {
			all = append(all, "the API keeps its former certificate: "+problem)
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

// logWarnings logs the warnings that are not in former, and returns all present warnings. It logs them as
// errors, because only errors are shown by default.
func (n *network) logWarnings(former []string) []string {
	all := n.warnings(true)
	for _, text := range all {
		if !slices.Contains(former, text) {
			log.Error(text)
		}
	}
	return all
}

// watchFiles logs new warnings at intervals, so that an expiry or a renewal is noticed even while no client
// connects.
func (n *network) watchFiles(ctx context.Context, interval time.Duration, logged []string) {
	for task.Sleep(ctx, interval) == nil {
		logged = n.logWarnings(logged)
	}
}

// withWarnings returns a status's notes with the network's warnings added.
func (s *endpoint) withWarnings(notes []string) []string {
	if n := s.network.Load(); n != nil {
		return append(slices.Clip(notes), n.warnings(!s.remote)...)
	}
	return notes
}

// isOpenToOthers reports whether other users can read or write a file. If another user owns the file, access
// for the file's Unix group does not count, because that is how Debian's ssl-cert and Kubernetes' fsGroup
// share a key with a service.
func isOpenToOthers(path string) bool {
	info, err := os.Stat(path)
	if err != nil || runtime.GOOS == "windows" { // on Windows, modes say nothing about other users
		return false
	}
	return info.Mode()&0o006 != 0 || info.Mode()&0o060 != 0 && osfile.Owner{}.Has(info)
}

// registerMetrics adds the metrics of the API's certificate, if it has one, until Close. It
// may be called once, after listenNetwork and not together with Close.
func (s *endpoint) registerMetrics(registry prometheus.Registerer) error {
	n := s.network.Load()
	if n == nil || n.pair == nil {
		return nil
	}
	// The label tells apart the servers that share a registry.
	desc := prometheus.NewDesc("bcrb_api_certificate_expiry_timestamp_seconds",
		"The earliest expiry among the certificates of the API's chain, in Unix time.", nil, prometheus.Labels{"url": n.url})
	collector := prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		chain, _ := n.pair.inspect()
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(api.FirstToExpire(chain).NotAfter.Unix()))
	})
	if err := registry.Register(collector); err != nil {
		return err
	}
	n.unregister = func() { registry.Unregister(collector) }
	return nil
}
