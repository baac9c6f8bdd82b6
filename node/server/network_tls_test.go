//go:build unix

package server

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// presents checks the certificate that a new connection gets.
func (s *testServer) presents(serial int64, when string) {
	s.t.Helper()
	v := s.ask(s.secret, "GET /v1/status")
	v.gets(200)
	state := v.Conn.(*tls.Conn).ConnectionState()
	if got := state.PeerCertificates[0].SerialNumber.Int64(); got != serial || state.NegotiatedProtocol != "http/1.1" {
		s.t.Errorf("%s: got certificate %d and %q, want %d", when, got, state.NegotiatedProtocol, serial)
	}
}

func TestCertificateIsReplacedOnlyByAWholePair(t *testing.T) {
	s := readyServer(t)
	s.config.CertFile, s.config.KeyFile = s.certify(t.TempDir(), 1)
	stream := s.start().follow(s.secret)
	certFile, keyFile := s.certify(t.TempDir(), 2)
	cert, key := must(os.ReadFile(certFile)), must(os.ReadFile(keyFile))

	s.write(s.config.CertFile, cert)
	s.presents(1, "with the former key")
	must(0, os.Remove(s.config.KeyFile))
	s.presents(1, "with no key")
	s.write(s.config.CertFile, append(cert[:len(cert):len(cert)], cert[:len(cert)/2]...))
	s.write(s.config.KeyFile, key)
	s.presents(1, "with half a chain")
	s.write(s.config.CertFile, cert)
	s.presents(2, "with both")
	s.carries(stream)
	s.dialRaw().ask(s.secret, "GET /v1/status").gets(400) // without TLS
}

func TestCertificateFollowsASwappedLink(t *testing.T) {
	s, dir := readyServer(t), t.TempDir()
	link := func(target, name string) {
		must(0, os.Symlink(target, filepath.Join(dir, "..next")))
		must(0, os.Rename(filepath.Join(dir, "..next"), filepath.Join(dir, name)))
	}
	s.certify(filepath.Join(dir, "..1"), 1)
	s.certify(filepath.Join(dir, "..2"), 2)
	link("..1", "..data")
	link("..data/cert.pem", "tls.crt")
	link("..data/key.pem", "tls.key")
	s.config.CertFile, s.config.KeyFile = filepath.Join(dir, "tls.crt"), filepath.Join(dir, "tls.key")
	s.start().presents(1, "at first")
	link("..2", "..data")
	s.presents(2, "after the swap")
}

func TestBadPairIsExplained(t *testing.T) {
	s := readyServer(t)
	cert, key := s.certify(t.TempDir(), 1)
	_, otherKey := s.certify(t.TempDir(), 2)
	for says, files := range map[string][2]string{
		"does not match":   {cert, otherKey},
		"switched":         {key, cert},
		"no such file":     {cert, key + ".missing"},
		"not a plain file": {cert, filepath.Dir(key)},
		"needs both":       {"", key},
	} {
		if _, err := openKeyPair(files[0], files[1]); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %s", err, says)
		}
	}
}
