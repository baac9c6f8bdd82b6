//go:build unix

package main

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// writeCertificate writes a certificate and its key to one file, which everyone can read.
func writeCertificate(t *testing.T, path string, notAfter time.Time) {
	public, private, keyErr := ed25519.GenerateKey(nil)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: notAfter}
	cert, certErr := x509.CreateCertificate(nil, template, template, public, private)
	key, marshalErr := x509.MarshalPKCS8PrivateKey(private)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	if err := errors.Join(keyErr, certErr, marshalErr, os.WriteFile(path, text, 0o600), os.Chmod(path, 0o644)); err != nil {
		t.Fatal(err)
	}
}

func TestAnExpiredCertificateShowsInLogStatusMetricAndClient(t *testing.T) {
	const expired = "the API's certificate expired on 2021-01-01"
	file := filepath.Join(t.TempDir(), "api.pem")
	writeCertificate(t, file, time.Date(2021, 1, 1, 0, 0, 0, 0, time.UTC))
	c := newCluster(t, 1, "--api", "127.0.0.1:0", "--api-cert", file, "--api-key", file, "--metrics", "127.0.0.1:0")
	run := c.nodes[0]
	run.says("ready: 1 of 1")
	run.says(expired)
	run.says("other users can read or change the API's key")
	if status := c.start(1, nil, "status").exits(0); !strings.Contains(status, expired) {
		t.Errorf("status says\n%s", status)
	}
	c.start(0, nil, "status", "--ca", file, "--url", regexp.MustCompile(`https://\S+`).FindString(run.stderr())).exits(1, expired)

	answer, err := (&http.Client{Timeout: testTimeout}).Get(regexp.MustCompile(`http://\S+`).FindString(run.stderr()))
	if err != nil {
		t.Fatal(err)
	}
	defer answer.Body.Close()
	if text, _ := io.ReadAll(answer.Body); !regexp.MustCompile(`(?m)^bcrb_api_certificate_expiry_timestamp_seconds\S+ 1.6094592e\+09$`).Match(text) {
		t.Errorf("the metrics are\n%s", text)
	}

	writeCertificate(t, file, time.Now().Add(48*time.Hour))
	run.says("the API's certificate expires on") // the node notices although no client connects
}
