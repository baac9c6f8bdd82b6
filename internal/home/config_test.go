package home

import (
	"bytes"
	"math"
	"reflect"
	"testing"
)

func TestGoldenConfig(t *testing.T) {
	c := must(ReadConfig("testdata"))
	if len(c.Listen) != 2 || c.Announce[0].String() != "/dns4/node1.example/tcp/4001" || len(c.Peers) != 1 || !c.MDNS || c.Relay || c.Retain != 10<<30 {
		t.Errorf("read %+v", c)
	}
	dir := t.TempDir()
	if err := WriteConfig(dir, c); err != nil {
		t.Fatal(err)
	}
	if got := get(dir, ConfigFile); !bytes.Equal(got, get("testdata", ConfigFile)) {
		t.Errorf("wrote:\n%s", got)
	}
	wantError(t, WriteConfig(dir, Config{Retain: -1}), "retain")
}

func TestHandWrittenConfig(t *testing.T) {
	for text, want := range map[string]Config{
		"":                         {},
		string(Config{}.marshal()): {},
		"\ufeff# mine\r\n\r\nrelay = true\r\nretain = '1.5 gb'": {Relay: true, Retain: 15e8},
		"metrics = ' [::1]:9090'\nlog_level = 'WARNING'":        {Metrics: "[::1]:9090", LogLevel: "warn"},
	} {
		if got, err := parseConfig([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func TestConfigErrorsNameTheFileTheEntryAndTheMend(t *testing.T) {
	dir := t.TempDir()
	for text, words := range map[string][]string{
		`listen = ["/ip6/::/tcp/1", "0.0.0.0:4001"]`: {"listen, entry 2", "write /ip4/0.0.0.0/tcp/4001"},
		`announce = ["a.example:1"]`:                 {"announce, entry 1", "write /dns/a.example/tcp/1"},
		`peers = ["/ip6/::1/tcp/1"]`:                 {"peers, entry 1", "add /p2p/"},
		`metrics = "9090"`:                           {"metrics", "127.0.0.1:9090"},
		`log_level = "loud"`:                         {"log_level", "debug, info, warn or error"},
		`peer = []`:                                  {`unknown key "peer"`, "peers"},
		`retain = "10G"`:                             {"retain", `"10GiB"`},
		`retain = 10`:                                {"retain must be text in double quotes"},
		"version = 2\nnew = true":                    {"newer release"},
	} {
		put(t, dir, ConfigFile, []byte(text))
		wantError(t, errorOf(ReadConfig(dir)), append(words, ConfigFile)...)
	}
}

func TestParseSize(t *testing.T) {
	for s, want := range map[string]int64{
		"0": 0, "010": 10, "4096 B": 4096, "10GiB": 10 << 30, " 0.5\u00a0mib ": 1 << 19, "2kB": 2000, "1.1KiB": 1126, "9223372036854775807": math.MaxInt64,
	} {
		if got, err := ParseSize(s); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v", s, got, err)
		}
	}
	for s, want := range map[string]string{
		"": "not a size", "-1": "not a size", "1,5GB": "not a size", "10G": "not a size", "1e3": "not a size",
		"0.5": "add a unit", "8388608TiB": "too large",
	} {
		wantError(t, errorOf(ParseSize(s)), want)
	}
}

func FuzzDecoders(f *testing.F) {
	f.Add(get("testdata", ConfigFile))
	f.Add([]byte("1.5 GiB"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := parseConfig(data); err == nil {
			if again, err := parseConfig(c.marshal()); err != nil || !reflect.DeepEqual(again, c) {
				t.Fatalf("%+v came back as %+v, %v", c, again, err)
			}
		}
		if size, err := ParseSize(string(data)); err == nil {
			if again, err := ParseSize(formatSize(size)); err != nil || again != size {
				t.Fatalf("%d came back as %d, %v", size, again, err)
			}
		}
	})
}
