package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node/client"
)

// This file reads the flags that say which nodes a command reaches over the network. A command that verifies what
// it reads may have several such sources.

// addSourceFlags gives cmd the flags that remoteSources reads, with a --url that may be repeated.
func addSourceFlags(cmd *cobra.Command, urlUsage string) {
	cmd.Flags().StringArray("url", nil, urlUsage)
	addTransportFlags(cmd)
}

func addTransportFlags(cmd *cobra.Command) {
	cmd.Flags().String("ca", "", "with an https URL: trust only the certificates in the PEM `FILE`")
	cmd.Flags().Bool("plain-http", false, "allow an http URL beyond this machine, which shows the token to the network")
}

// givenURLs returns the values of --url, or else that of BCRB_URL, and the name of where they came from.
func givenURLs(cmd *cobra.Command) (urls []string, from string) {
	flag := cmd.Flags().Lookup("url")
	switch list, repeats := flag.Value.(pflag.SliceValue); {
	case flag.Changed && repeats:
		return list.GetSlice(), "--url"
	case flag.Changed:
		return []string{flag.Value.String()}, "--url"
	case os.Getenv("BCRB_URL") != "":
		return []string{os.Getenv("BCRB_URL")}, "BCRB_URL"
	}
	return nil, ""
}

// remoteSources returns a client for each --url, or else for BCRB_URL, or else none. BCRB_TOKEN has one token for
// each URL, with commas between. No token is sent to two URLs, since either source could then use the token at the
// other.
func remoteSources(cmd *cobra.Command) (sources []*client.Client, err error) {
	urls, from := givenURLs(cmd)
	tokens := strings.Split(os.Getenv("BCRB_TOKEN"), ",")
	if len(urls) > 0 && len(tokens) != len(urls) {
		return nil, usageErrorf("BCRB_TOKEN has %s for %s; give one for each URL in the same order, with commas between",
			display.Count(uint64(len(tokens)), "token"), display.Count(uint64(len(urls)), "URL"))
	}
	opts, err := transportOptions(cmd)
	if err != nil {
		return nil, err
	}
	for i, url := range urls {
		c, err := client.NewRemote(url, tokens[i], opts...)
		switch {
		case url == "":
			// An empty --url usually comes from an unset shell variable. Falling back to the default could send
			// a message through the wrong node.
			return nil, usageErrorf("--url is empty; give one such as https://HOST:PORT")
		case errors.Is(err, client.ErrMalformedToken):
			return nil, fmt.Errorf("BCRB_TOKEN: %w", err)
		case err != nil:
			return nil, usageErrorf("%s: %w", from, withCommandAdvice(err))
		}
		sources = append(sources, c)
	}
	return sources, nil
}

func transportOptions(cmd *cobra.Command) (opts []client.Option, err error) {
	if plain, _ := cmd.Flags().GetBool("plain-http"); plain { // the flag exists
		opts = append(opts, client.WithPlainHTTP())
	}
	if ca := cmd.Flags().Lookup("ca"); ca.Changed {
		config, err := trusting(ca.Value.String())
		if err != nil {
			return nil, fmt.Errorf("--ca: %w", err)
		}
		opts = append(opts, client.WithTLS(config))
	}
	return opts, nil
}
