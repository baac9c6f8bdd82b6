package home

import (
	"bytes"
	"math"
	"reflect"
	"regexp"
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
	if got := get(dir, ConfigFile); !bytes.HasPrefix(got, get("testdata", ConfigFile)) {
		t.Errorf("wrote:\n%s", got)
	}
	wantError(t, WriteConfig(dir, Config{Retain: -1}), "retain")
}

func TestHandWrittenConfig(t *testing.T) {
	for text, want := range map[string]Config{
		"":                         {},
		string(Config{}.marshal()): {},
		"retain = 0":               {},
		"retain = 2_000_000":       {Retain: 2e6},
		"listen = '/ip4/127.0.0.1/tcp/1'\nannounce = '/ip4/127.0.0.1/tcp/2'": {Listen: loopback(1), Announce: loopback(2)},
		"\ufeff# mine\r\n\r\nrelay = true\r\nretain = '1.5 gb'":              {Relay: true, Retain: 15e8},
		"metrics = ' [::1]:9090'\nlog_level = 'WARNING'":                     {Metrics: "[::1]:9090", LogLevel: "warn"},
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
		`peers = "/ip6/::1/p2p/12D3KooWFHRJnggRP6nh15sgRPc6t7Uy39uqdPfiQ8r8hbtynn52"`: {"no transport", "/ip6/::1/tcp/PORT/p2p/"},
		`retain = -1`:             {"retain", "not a size"},
		`retain = " "`:            {"retain", "not a size"},
		`retain = ""`:             {"retain", `"10GiB"`},
		`retain = 1.5`:            {"retain must be a whole number, or text"},
		"version = 2\nnew = true": {"newer release"},
	} {
		put(t, dir, ConfigFile, []byte(text))
		wantError(t, errorOf(ReadConfig(dir)), append(words, ConfigFile)...)
	}
}

func TestFirstConfigSetsNothingAndReplacesNothing(t *testing.T) {
	dir := t.TempDir()
	if err := CreateConfig(dir); err != nil {
		t.Fatal(err)
	}
	first := get(dir, ConfigFile)
	// If the file set any key, a script that appended the same key would make the file invalid.
	if key := regexp.MustCompile(`(?m)^[^#\n].*`).Find(first); key != nil {
		t.Errorf("it sets %s", key)
	}
	all := must(parseConfig(regexp.MustCompile(`(?m)^# (\w+ = )`).ReplaceAll(first, []byte("$1"))))
	for field, value := range reflect.ValueOf(all).Fields() {
		if value.IsZero() {
			t.Errorf("it has no example of %s", field.Name)
		}
	}
	put(t, dir, ConfigFile, []byte("relay = true"))
	if err := CreateConfig(dir); err != nil || string(get(dir, ConfigFile)) != "relay = true" {
		t.Errorf("got %v and %s", err, get(dir, ConfigFile))
	}
}

func TestParseSize(t *testing.T) {
	for s, want := range map[string]int64{
		"0": 0, "10G": 10 << 30, "512 m": 512 << 20, "1Ti": 1 << 40, "010": 10, "4096 B": 4096, "10GiB": 10 << 30, " 0.5\u00a0mib ": 1 << 19, "2kB": 2000, "1.1KiB": 1126, "9223372036854775807": math.MaxInt64,
	} {
		if got, err := ParseSize(s); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v", s, got, err)
		}
	}
	for s, want := range map[string]string{
		"": "not a size", "-1": "not a size", "1,5GB": "not a size", "10X": "not a size", "1e3": "not a size",
		"0.5": "add a unit", "8388608TiB": "too large",
	} {
		wantError(t, errorOf(ParseSize(s)), want)
	}
}

func TestParseRate(t *testing.T) {
	for s, want := range map[string]int64{"1MiB/s": 1 << 20, " 1.5 MB / s ": 1_500_000, "64K/sec": 64 << 10, "2mib/S": 2 << 20, "1024/s": 1024, "0": 0, "0/s": 0} {
		if got, err := ParseRate(s); got != want || err != nil {
			t.Errorf("ParseRate(%q) = %d, %v", s, got, err)
		}
	}
	for s, want := range map[string]string{
		"": "not a rate", "1MiB": "not a rate", "1MiB/h": "not a rate", "-1MiB/s": "not a rate", "8Mbit/s": "not a rate",
		"8Mb/s": "could mean bits", "10/s": "at least 1KiB/s",
	} {
		wantError(t, errorOf(ParseRate(s)), want)
	}
	c := must(parseConfig([]byte(`member_rate = "3 MiB/s"`)))
	if c.MemberRate != 3<<20 {
		t.Errorf("the file gives %d", c.MemberRate)
	}
	wantError(t, errorOf(parseConfig([]byte("member_rate = 5"))), "member_rate", "1MiB/s")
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
