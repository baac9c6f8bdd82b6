package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/node/client"
)

// A target is the running node that a command uses.
type target struct {
	client *client.Client
	dir    string // the node's home; empty if the node is reached by URL
}

func (t target) isRemote() bool { return t.dir == "" }

// addTargetFlags gives cmd the flags that findTarget reads.
func addTargetFlags(cmd *cobra.Command) {
	addHomeFlag(cmd)
	flags := cmd.Flags()
	flags.String("url", "", "use the node at `URL`, with the token in $BCRB_TOKEN (default $BCRB_URL, unless --home is given)")
	flags.String("ca", "", "with an https URL: trust only the certificates in the PEM `FILE`")
	flags.Bool("plain-http", false, "allow an http URL beyond this machine, which shows the token to the network")
}

func findTarget(cmd *cobra.Command) (target, error) {
	flags := cmd.Flags()
	source, url := "--url", flags.Lookup("url").Value.String()
	switch {
	case flags.Changed("url") && flags.Changed("home"):
		return target{}, usageErrorf("give --home or --url, not both")
	case flags.Changed("url") && url == "":
		// An empty --url usually comes from an unset shell variable. Falling back to the default could send a
		// message through the wrong node.
		return target{}, usageErrorf("--url is empty; give one such as https://HOST:PORT")
	case url == "" && !flags.Changed("home"):
		source, url = "BCRB_URL", os.Getenv("BCRB_URL")
	}
	if url != "" {
		return remoteTarget(cmd, source, url)
	}
	if flags.Changed("ca") || flags.Changed("plain-http") {
		return target{}, usageErrorf("--ca and --plain-http need --url or BCRB_URL")
	}
	dir, err := homeDir(cmd)
	return target{client.New(dir), dir}, err
}

func remoteTarget(cmd *cobra.Command, source, url string) (target, error) {
	var opts []client.Option
	if plain, _ := cmd.Flags().GetBool("plain-http"); plain { // fails only for a flag that does not exist
		opts = append(opts, client.WithPlainHTTP())
	}
	if ca := cmd.Flags().Lookup("ca"); ca.Changed {
		config, err := trusting(ca.Value.String())
		if err != nil {
			return target{}, fmt.Errorf("--ca: %w", err)
		}
		opts = append(opts, client.WithTLS(config))
	}
	c, err := client.NewRemote(url, os.Getenv("BCRB_TOKEN"), opts...)
	switch {
	case errors.Is(err, client.ErrMalformedToken):
		return target{}, fmt.Errorf("BCRB_TOKEN: %w", err)
	case err != nil:
		return target{}, usageErrorf("%s: %w", source, withCommandAdvice(err))
	}
	return target{client: c}, nil
}

func trusting(file string) (*tls.Config, error) {
	text, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(bytes.TrimPrefix(text, []byte(utf8BOM))) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form, which begins -----BEGIN CERTIFICATE-----", file)
	}
	return &tls.Config{RootCAs: roots}, nil
}

// reach checks that the node is there, and that it is not still in a key ceremony.
func (t target) reach(ctx context.Context) error {
	if !t.isRemote() {
		return reachNode(ctx, t.client, t.dir)
	}
	report, err := t.client.Report(ctx)
	switch {
	case errors.Is(err, client.ErrStarting):
		return nil // the node is opening its home, and later requests wait for that
	case err == nil && report.Ceremony != nil:
		return report.Ceremony.Err()
	}
	return err
}

// isPermanent reports whether err will stay, however often the request is repeated.
func (t target) isPermanent(err error) bool {
	if t.isRemote() {
		return !client.IsTemporary(err) && !errors.Is(err, context.DeadlineExceeded)
	}
	return checkRetired(t.dir) != nil
}

// explain adds advice to a failure to reach the node. It returns any other error, or nil, as it is.
func (t target) explain(err error) error {
	_, untrusted := errors.AsType[x509.UnknownAuthorityError](err)
	_, misnamed := errors.AsType[x509.HostnameError](err)
	switch {
	case !t.isRemote():
		return explainNotRunning(err, t.dir)
	case untrusted:
		return fmt.Errorf("%w; give the certificate of its authority with --ca FILE", err)
	case misnamed:
		return fmt.Errorf("%w; the certificate's subjectAltName must list the URL's host", err)
	case errors.Is(err, client.ErrNotRunning):
		return fmt.Errorf("%w; check the URL, and that the node runs with --api", err)
	case errors.Is(err, client.ErrUnauthorized) && os.Getenv("BCRB_TOKEN") == "":
		return fmt.Errorf("%w: BCRB_TOKEN is not set; the node's owner makes a token with 'bcrb-node token add'", client.ErrUnauthorized)
	}
	return err
}
