//go:build unix

package server

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node/client"
)

func (s *testServer) notes() string {
	return strings.Join(must(s.owner.Status(testContext(s.t))).Notes, "\n")
}

// Each chain replaces the last on disk, while the node runs.
func TestTheDatesOfACertificateAreToldToOwnerAndClient(t *testing.T) {
	t.Parallel()
	s, dir, registry := readyServer(t), t.TempDir(), prometheus.NewPedanticRegistry()
	s.config.CertFile, s.config.KeyFile = s.certify(dir, 1)
	must(0, s.start().server.registerMetrics(registry))
	expired, early, soon := dates{-9 * day, -day}, dates{day, 80 * day}, dates{-day, 13 * day}
	for _, c := range []struct {
		chain   []dates
		says    string
		refused bool
		expiry  time.Duration
	}{
		{[]dates{expired}, "the API's certificate expired on", true, expired.until},
		{[]dates{early}, "the API's certificate is not valid before", true, early.until},
		{[]dates{soon}, "the API's certificate expires on", false, soon.until},
		{[]dates{soon, expired, goodDates}, `"CN=level 1" in the API's chain expired on`, true, expired.until},
		{[]dates{soon, early, goodDates}, `"CN=level 1" in the API's chain is not valid before`, true, soon.until},
		{[]dates{goodDates, soon, goodDates}, `"CN=level 1" in the API's chain expires on`, false, soon.until},
		{[]dates{goodDates, goodDates}, "", false, goodDates.until},
	} {
		s.certifyChain(dir, 2, c.chain...)
		if notes := s.notes(); !strings.Contains(notes, c.says) || strings.Contains(notes, s.config.CertFile) == (c.says == "") {
			t.Errorf("the owner is told %q, want %q", notes, c.says)
		}
		expiry := time.Unix(int64(must(registry.Gather())[0].Metric[0].Gauge.GetValue()), 0)
		if (time.Until(expiry) - c.expiry).Abs() > time.Hour {
			t.Errorf("%s: the metric has %v", c.says, expiry)
		}
		remote := must(client.NewRemote("https://"+s.addr, s.secret, client.WithTLS(&tls.Config{RootCAs: s.roots})))
		status, err := remote.Status(testContext(t))
		told := strings.Join(status.Notes, "\n")
		if remote.Close(); err != nil {
			told = err.Error()
		}
		if (err != nil) != c.refused || !strings.Contains(told, c.says) || strings.Contains(told, dir) {
			t.Errorf("a client is told %q, want %q", told, c.says)
		}
	}
	if must(0, s.server.Close()); len(must(registry.Gather())) > 0 {
		t.Error("the metric outlives the server")
	}
}

func TestOnlyTheOwnerIsWarnedOfFiles(t *testing.T) {
	t.Parallel()
	s := readyServer(t)
	s.config.CertFile, s.config.KeyFile = s.certify(t.TempDir(), 1)
	s.start()
	for _, path := range []string{s.config.KeyFile, filepath.Join(s.dir, home.TokensFile)} {
		for _, mode := range []os.FileMode{0o644, 0o640, 0o602, 0o400} {
			must(0, os.Chmod(path, mode))
			if text := s.ask(s.secret, "GET /v1/status").gets(200).rest(); strings.Contains(text, "other users") {
				t.Errorf("the network is told %s", text)
			}
			if notes := s.notes(); strings.Contains(notes, path) != (mode != 0o400) {
				t.Errorf("%s has mode %o, and the owner is told %q", path, mode, notes)
			}
		}
	}
	_, otherKey := s.certify(t.TempDir(), 2)
	s.write(s.config.KeyFile, must(os.ReadFile(otherKey)))
	if notes := s.notes(); !strings.Contains(notes, "keeps its former certificate") || !strings.Contains(notes, "does not match") {
		t.Errorf("the owner is told %q", notes)
	}
}
