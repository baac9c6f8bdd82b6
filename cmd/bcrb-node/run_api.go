package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"

	"github.com/spf13/pflag"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node/server"
)

// apiFlags are run's settings for the API over the network.
type apiFlags struct{ home.API }

func (f *apiFlags) addTo(flags *pflag.FlagSet) {
	flags.StringVar(&f.Addr, "api", "", "serve the API on `HOST:PORT`, to holders of a token")
	flags.StringVar(&f.CertFile, "api-cert", "", "serve it over TLS, with the PEM certificate chain in `FILE`")
	flags.StringVar(&f.KeyFile, "api-key", "", "the PEM `FILE` with that certificate's key; both are read again when they change")
	flags.BoolVar(&f.PlainHTTP, "api-plain-http", false, "allow the API without TLS off loopback, where others may read tokens and messages")
	flags.StringArrayVar(&f.Origins, "api-origin", nil, "let web pages from `ORIGIN`, such as https://app.example.org, call the API (repeatable)")
}

func (f *apiFlags) check(flags *pflag.FlagSet) error {
	for _, name := range []string{"api", "api-cert", "api-key"} {
		if flag := flags.Lookup(name); flag.Changed && flag.Value.String() == "" {
			return usageErrorf("--%s is empty", name)
		}
	}
	if _, err := home.ParseHostPort(f.Addr, home.APIExample); f.Addr != "" && err != nil {
		return usageErrorf("--api is %q; give HOST:PORT, such as %s", f.Addr, home.APIExample)
	}
	for _, origin := range f.Origins {
		if _, err := home.ParseOrigin(origin); err != nil {
			return usageErrorf("--api-origin: %w", err)
		}
	}
	return nil
}

// override returns the settings in file, which come from config.toml. A flag that was given replaces the
// matching setting.
func (f *apiFlags) override(file home.API, flags *pflag.FlagSet) (home.API, error) {
	file.Addr, file.CertFile, file.KeyFile = cmp.Or(f.Addr, file.Addr), cmp.Or(f.CertFile, file.CertFile), cmp.Or(f.KeyFile, file.KeyFile)
	if flags.Changed("api-plain-http") {
		file.PlainHTTP = f.PlainHTTP
	}
	if flags.Changed("api-origin") {
		file.Origins = f.Origins
	}
	for _, name := range []string{"api-cert", "api-key", "api-plain-http", "api-origin"} {
		if flags.Changed(name) && file.Addr == "" {
			return home.API{}, usageErrorf("--%s needs an address to serve on; give --api HOST:PORT", name)
		}
	}
	if file.Addr != "" && (file.CertFile == "") != (file.KeyFile == "") {
		return home.API{}, usageErrorf("TLS needs both --api-cert and --api-key, or api_cert and api_key in config.toml")
	}
	return file, nil
}

// listen starts the API server. It runs before the node opens, so that a mistake in the settings shows at
// once, and so that clients are told to wait for the node.
func (r *runner) listen(f apiFlags, file home.API) error {
	config, err := f.override(file.Within(r.dir), r.cmd.Flags())
	if err != nil {
		return err
	}
	var opts []server.Option
	if config.Addr != "" {
		opts = append(opts, server.WithNetwork(server.Network(config)))
	}
	if r.monitor != nil {
		opts = append(opts, server.WithMetrics(r.monitor.ofNode))
	}
	r.server, err = server.Listen(r.lock, opts...)
	if unbound, ok := errors.AsType[*net.OpError](err); ok && unbound.Net != "unix" {
		return fmt.Errorf("%w; give another address to --api, or as api in config.toml", err)
	}
	if err != nil || config.Addr == "" {
		return err
	}
	notef(r.cmd, "API at %s", r.server.URL())
	if tokens, err := home.ReadTokens(r.dir); err == nil && len(tokens) == 0 {
		rights := "read,publish"
		if home.IsReplica(r.dir) {
			rights = "read"
		}
		notef(r.cmd, "the API admits nobody yet; make a token with 'bcrb-node token add NAME --allow %s'", rights)
	}
	return nil
}
