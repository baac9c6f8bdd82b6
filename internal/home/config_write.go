package home

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

const configHeading = "# Settings of this bcrb node, read when it starts. Flags win over them.\n"

// A setting is one key of the config file, with the text that is written for it.
type setting struct {
	key     string
	value   string // if it is empty, the example is written, commented out
	example string
	about   string
}

func (c Config) settings() []setting {
	var retain, autoRejoin, memberRate, plainHTTP string
	if c.API.PlainHTTP {
		plainHTTP = "true"
	}
	if c.MemberRate != 0 {
		memberRate = formatSize(c.MemberRate) + "/s"
	}
	if c.NoAutoRejoin {
		autoRejoin = "false"
	}
	if c.Retain != 0 {
		retain = formatSize(c.Retain)
	}
	const examplePeer = `["/ip4/192.0.2.2/tcp/4001/p2p/12D3KooWFHRJnggRP6nh15sgRPc6t7Uy39uqdPfiQ8r8hbtynn52"]`
	return []setting{
		{"listen", textfile.List(c.Listen), `["/ip4/0.0.0.0/tcp/4001"]`, "Multiaddrs to listen on."},
		{"announce", textfile.List(c.Announce), `["/dns4/node.example.org/tcp/4001"]`, "Multiaddrs at which others reach this node, if not those above."},
		{"peers", textfile.List(c.Peers), examplePeer, "More multiaddrs of members, each ending in /p2p/ID."},
		{"mdns", strconv.FormatBool(c.MDNS), "true", "Look for members on the local network."},
		{"relay", strconv.FormatBool(c.Relay), "true", "Carry traffic between members that cannot reach each other."},
		{"retain", quoteIfSet(retain), `"10GiB"`, "How much history to keep. Without this, all of it is kept."},
		// The first release refuses the keys below as unknown. So they are written only if they are set, and
		// are otherwise commented out.
		{"metrics", quoteIfSet(c.Metrics), `"127.0.0.1:9090"`, "Serve /metrics, /healthz and /readyz at this HOST:PORT."},
		{"log_level", quoteIfSet(c.LogLevel), `"info"`, "Log at debug, info, warn or error. Without this, errors only."},
		{"member_rate", quoteIfSet(memberRate), `"1MiB/s"`, "Delay this node's votes for a member that sends more. Without this, there is no limit."},
		{"auto_rejoin", autoRejoin, "false", "Whether to take back a member that has lost its disk without being asked to approve."},
		{"api", quoteIfSet(c.API.Addr), `"127.0.0.1:8470"`, "Serve the API at this HOST:PORT, to holders of a token."},
		{"api_cert", quoteIfSet(c.API.CertFile), `"tls/cert.pem"`, "The API's TLS certificate chain. A relative path starts at this folder."},
		{"api_key", quoteIfSet(c.API.KeyFile), `"tls/key.pem"`, "The key of that certificate."},
		{"api_plain_http", plainHTTP, "true", "Allow the API without TLS off loopback, where others may read tokens and messages."},
		{"api_origins", listIfSet(c.API.Origins), `["https://app.example.org"]`, "The web origins whose pages may call the API."},
	}
}

func quoteIfSet(s string) string {
	if s == "" {
		return ""
	}
	return textfile.Quote(s)
}

func listIfSet(items []string) string {
	if len(items) == 0 {
		return ""
	}
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = textfile.Quote(item)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

func (s setting) appendTo(b []byte) []byte {
	if s.value == "" {
		return fmt.Appendf(b, "# %s\n# %s = %s\n", s.about, s.key, s.example)
	}
	return fmt.Appendf(b, "# %s\n%s = %s\n", s.about, s.key, s.value)
}

func (c Config) marshal() []byte {
	b := fmt.Appendf(nil, "%sversion = %d\n\n", configHeading, configFormat.Version)
	for _, s := range c.settings() {
		b = s.appendTo(b)
	}
	return b
}

// WriteConfig replaces the home's settings.
func WriteConfig(dir string, c Config) error {
	data := c.marshal()
	if _, err := parseConfig(data); err != nil {
		return err
	}
	return WriteFile(filepath.Join(dir, ConfigFile), data, 0o644)
}

// CreateConfig writes a config file that explains every setting, unless the home already has one. The whole
// file is comments, so a script can append any key without making a duplicate.
func CreateConfig(dir string) error {
	b := []byte(configHeading + "# The values are examples. To use one, remove the # before its key.\n")
	for _, s := range (Config{}).settings() {
		s.value = ""
		b = s.appendTo(append(b, '\n'))
	}
	err := CreateFile(filepath.Join(dir, ConfigFile), b, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}
