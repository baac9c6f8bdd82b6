package home

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// Config is the content of [ConfigFile]. The zero value means all defaults.
type Config struct {
	Listen   []multiaddr.Multiaddr
	Announce []multiaddr.Multiaddr
	Peers    []multiaddr.Multiaddr // each ends in /p2p/ID
	MDNS     bool
	Relay    bool
	Retain   int64 // bytes of history to keep; 0 keeps all

	MemberRate   int64 // bytes a second for each sender; 0 is no limit
	NoAutoRejoin bool  // auto_rejoin = false

	// Only the command bcrb-node uses these settings, and the library ignores them. Empty means not set.
	Metrics  string // HOST:PORT
	LogLevel string // debug, info, warn or error
	API      API
}

var configFormat = textfile.Format{Kind: "config file", Version: 1, VersionOptional: true}

type configFile struct {
	Version  int64           `toml:"version"`
	Listen   []string        `toml:"listen"`
	Announce []string        `toml:"announce"`
	Peers    []string        `toml:"peers"`
	MDNS     bool            `toml:"mdns"`
	Relay    bool            `toml:"relay"`
	Retain   textfile.Amount `toml:"retain"`
	Metrics  string          `toml:"metrics"`
	LogLevel string          `toml:"log_level"`

	MemberRate textfile.Amount `toml:"member_rate"`
	AutoRejoin *bool           `toml:"auto_rejoin"`

	API          string   `toml:"api"`
	APICert      string   `toml:"api_cert"`
	APIKey       string   `toml:"api_key"`
	APIPlainHTTP bool     `toml:"api_plain_http"`
	APIOrigins   []string `toml:"api_origins"`
}

// ReadConfig reads the home's settings. With no file they are all zero.
func ReadConfig(dir string) (Config, error) {
	c, err := load(dir, ConfigFile, parseConfig)
	if errors.Is(err, fs.ErrNotExist) {
		return Config{}, nil
	}
	return c, err
}

func parseConfig(data []byte) (Config, error) {
	file, err := textfile.Parse[configFile](data, configFormat)
	if err != nil {
		return Config{}, err
	}
	c := Config{MDNS: file.MDNS, Relay: file.Relay, NoAutoRejoin: file.AutoRejoin != nil && !*file.AutoRejoin}
	if c.Listen, err = parseAddrs("listen", file.Listen); err != nil {
		return Config{}, err
	}
	if c.Announce, err = parseAddrs("announce", file.Announce); err != nil {
		return Config{}, err
	}
	if c.Peers, err = parseAddrs("peers", file.Peers); err != nil {
		return Config{}, err
	}
	for i, addr := range c.Peers {
		if _, id := peer.SplitAddr(addr); id == "" {
			return Config{}, fmt.Errorf("peers, entry %d: %s does not say who is there; add /p2p/ and the member's peer ID", i+1, addr)
		}
		if err := textfile.CheckTransport(addr); err != nil {
			return Config{}, fmt.Errorf("peers, entry %d: %w", i+1, err)
		}
	}
	if file.Retain.Given {
		if c.Retain, err = ParseSize(file.Retain.Text); err != nil {
			return Config{}, fmt.Errorf("retain: %w", err)
		}
	}
	if file.MemberRate.Given {
		if c.MemberRate, err = ParseRate(file.MemberRate.Text); err != nil {
			return Config{}, fmt.Errorf("member_rate: %w", err)
		}
	}
	if file.Metrics != "" {
		if c.Metrics, err = ParseHostPort(file.Metrics, MetricsExample); err != nil {
			return Config{}, fmt.Errorf("metrics: %w", err)
		}
	}
	if file.LogLevel != "" {
		if c.LogLevel, err = ParseLogLevel(file.LogLevel); err != nil {
			return Config{}, fmt.Errorf("log_level: %w", err)
		}
	}
	if c.API, err = file.api(); err != nil {
		return Config{}, err
	}
	return c, nil
}

// Example addresses, for the error message about an invalid address.
const (
	MetricsExample = "127.0.0.1:9090"
	APIExample     = "127.0.0.1:8470"
)

// ParseHostPort checks an address to listen on, and returns it without stray spaces.
func ParseHostPort(s, example string) (string, error) {
	address := textfile.Trim(s)
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil || strings.ContainsFunc(address, func(r rune) bool { return r <= ' ' || r > '~' || r == '/' }) {
		return "", fmt.Errorf(`%.80q is not HOST:PORT; write one like %q`, s, example)
	}
	return address, nil
}

// ParseLogLevel reads a level in any case, and returns debug, info, warn or error.
func ParseLogLevel(s string) (string, error) {
	switch level := strings.ToLower(textfile.Trim(s)); level {
	case "debug", "info", "warn", "error":
		return level, nil
	case "warning":
		return "warn", nil
	}
	return "", fmt.Errorf("%.64q is not a level; give debug, info, warn or error", s)
}

func parseAddrs(key string, values []string) ([]multiaddr.Multiaddr, error) {
	var addrs []multiaddr.Multiaddr
	for i, s := range values {
		addr, err := textfile.Multiaddr(s)
		if err != nil {
			return nil, fmt.Errorf("%s, entry %d: %w", key, i+1, err)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}
