package server

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

const maxPEMFile = 1 << 20

// openKeyPair loads the API's TLS certificate and key. It returns nil if neither file is given.
func openKeyPair(certFile, keyFile string) (*keyPair, error) {
	if certFile == "" && keyFile == "" {
		return nil, nil
	} else if certFile == "" || keyFile == "" {
		return nil, errors.New("TLS needs both a certificate and its key; name both files, even if they are the same")
	}
	pair := &keyPair{certFile: certFile, keyFile: keyFile}
	if err := pair.reload(); err != nil {
		return nil, err
	}
	return pair, nil
}

// A keyPair is the API's TLS certificate and key, kept up to date with their files. It reads both files by
// name at each handshake. That is cheap compared with the handshake, and picks up a new file however the old
// one was replaced.
type keyPair struct {
	certFile, keyFile string

	mu        sync.Mutex
	cert, key []byte // the files' contents for the pair in use
	current   *tls.Certificate
	chain     []*x509.Certificate // the certificates in current, with the API's own first
}

func (p *keyPair) tlsConfig() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}, GetCertificate: p.get}
}

func (p *keyPair) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	_ = p.reload() // on failure the former pair stays in use, and network.warnings reports it
	return p.current, nil
}

// inspect returns the chain that a handshake would get now. If the files on disk cannot be used, problem says
// why.
func (p *keyPair) inspect() (chain []*x509.Certificate, problem string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.reload(); err != nil {
		problem = err.Error()
	}
	return p.chain, problem
}

func (p *keyPair) reload() error {
	cert, certErr := readPEM(p.certFile)
	key, keyErr := readPEM(p.keyFile)
	if err := cmp.Or(certErr, keyErr); err != nil {
		return fmt.Errorf("reading the API's certificate and key: %w", err)
	}
	if p.current != nil && bytes.Equal(cert, p.cert) && bytes.Equal(key, p.key) {
		return nil
	}
	next, chain, err := parseKeyPair(cert, key)
	if err != nil {
		return fmt.Errorf("%s and %s are not a certificate and its key (%w); give both as PEM, the key without a passphrase", p.certFile, p.keyFile, err)
	}
	if p.current != nil {
		log.Infow("the API has a new certificate", "file", p.certFile)
	}
	p.cert, p.key, p.current, p.chain = cert, key, next, chain
	return nil
}

// parseKeyPair parses a certificate chain and its key. Unlike tls.X509KeyPair, it also refuses a chain that
// is truncated or damaged after its first certificate.
func parseKeyPair(cert, key []byte) (*tls.Certificate, []*x509.Certificate, error) {
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, nil, err
	}
	if bytes.Count(cert, []byte("-----BEGIN CERTIFICATE-----")) != len(pair.Certificate) {
		return nil, nil, errors.New("a certificate of the chain is not whole")
	}
	chain := make([]*x509.Certificate, len(pair.Certificate))
	for i, der := range pair.Certificate {
		if chain[i], err = x509.ParseCertificate(der); err != nil {
			return nil, nil, err
		}
	}
	return &pair, chain, nil
}

// readPEM reads a PEM file. It accepts only a regular file, because a pipe could be read only once, or could
// block every handshake.
func readPEM(path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && (!info.Mode().IsRegular() || info.Size() > maxPEMFile) {
		return nil, fmt.Errorf("%s is not a plain file of at most 1 MiB", path)
	}
	data, err := os.ReadFile(path)
	return bytes.TrimPrefix(data, []byte("\ufeff")), osfile.Explain(err)
}
