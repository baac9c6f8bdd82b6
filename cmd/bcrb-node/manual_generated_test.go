//go:build unix

package main

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node/client"
)

var update = flag.Bool("update", false, "rewrite the generated parts of docs/reference")

// TestManualIsUpToDate checks that the reference pages match the commands, settings, status fields, routes
// and metrics of the code.
func TestManualIsUpToDate(t *testing.T) {
	metrics := scrapeAllMetrics(t)
	generated(t, "status.md", "metrics", metricsTable(metrics))
	for _, name := range captures("`(bcrb_\\w+)", checkoutFiles()["docs/guides/operate.md"]) {
		if !strings.Contains(metrics, "# TYPE "+name+" ") {
			t.Errorf("the manual suggests an alert on %s, which is no metric", name)
		}
	}

	root := newRootCommand()
	for _, cmd := range append(descendants(root), root) {
		if cmd.Name() != "help" {
			var help strings.Builder
			cmd.SetOut(&help)
			noError(t, cmd.Help())
			generated(t, "commands.md", cmd.CommandPath(), "```text\n"+help.String()+"```\n")
		}
	}

	dir := t.TempDir()
	noError(t, home.CreateConfig(dir))
	config, err := os.ReadFile(filepath.Join(dir, home.ConfigFile))
	noError(t, err)
	generated(t, "configuration.md", "config.toml", "```toml\n"+string(config)+"```\n")

	mentions(t, "configuration.md", "`%s`", captures(`(?m)^# (\w+) = `, string(config)))
	mentions(t, "status.md", "`%s`", jsonFields(reflect.TypeFor[client.Report]()))
	mentions(t, "http-api.md", " %s", captures(`(?m)^  (/v1/\w+):`, checkoutFiles()["docs/openapi.yaml"]))
}

// generated checks the part of a reference page that has the given name, or with -update rewrites it.
func generated(t *testing.T, page, name, want string) {
	file := filepath.Join(checkout, "docs", "reference", page)
	text, err := os.ReadFile(file)
	noError(t, err)
	begin, end := "<!-- generated: "+name+" -->\n", "<!-- /generated -->"
	before, rest, _ := strings.Cut(string(text), begin)
	got, after, found := strings.Cut(rest, end)
	switch want = "\n" + want + "\n"; {
	case !found:
		t.Errorf("%s needs a section with these two lines:\n%s%s", page, begin, end)
	case *update:
		noError(t, os.WriteFile(file, []byte(before+begin+want+end+after), 0o644))
	case got != want:
		t.Errorf("%q in %s is out of date; run: go test ./cmd/bcrb-node -run %s -update", name, page, t.Name())
	}
}

// mentions checks that a reference page has each of the names, in the given form.
func mentions(t *testing.T, page, form string, names []string) {
	if len(names) == 0 {
		t.Errorf("found no names to look for in %s", page)
	}
	text := prose(checkoutFiles()["docs/reference/"+page])
	for _, name := range names {
		if !strings.Contains(text, fmt.Sprintf(form, name)) {
			t.Errorf("%s does not explain %s", page, name)
		}
	}
}

// jsonFields returns the names of all fields in a type's JSON form, at any depth.
func jsonFields(of reflect.Type) (names []string) {
	switch of.Kind() {
	case reflect.Pointer, reflect.Slice:
		return jsonFields(of.Elem())
	case reflect.Struct:
		for field := range of.Fields() {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				names = append(names, name)
			}
			names = append(names, jsonFields(field.Type)...)
		}
	}
	return names
}

// scrapeAllMetrics runs a node that has every metric: it serves TLS, and has timed a batch.
func scrapeAllMetrics(t *testing.T) (metrics string) {
	pair := filepath.Join(t.TempDir(), "api.pem")
	writeCertificate(t, pair, time.Now().AddDate(1, 0, 0))
	c := newCluster(t, 1, "--api", "127.0.0.1:0", "--api-cert", pair, "--api-key", pair, "--metrics", "127.0.0.1:0")
	c.start(1, nil, "publish", "--wait", "timed").exits(0)
	c.nodes[0].says("ready: 1 of 1")
	url := regexp.MustCompile(`http://\S+`).FindString(c.nodes[0].stderr())
	if !eventually(func() bool {
		answer, err := (&http.Client{Timeout: testTimeout}).Get(url)
		noError(t, err)
		defer answer.Body.Close()
		body, err := io.ReadAll(answer.Body)
		noError(t, err)
		metrics = string(body)
		return strings.Contains(metrics, "bcrb_phase_seconds")
	}) {
		t.Fatalf("no phase was timed:\n%s", metrics)
	}
	return metrics
}

func metricsTable(metrics string) string {
	table := "| Metric | Type | Labels | Meaning |\n|---|---|---|---|\n"
	family := regexp.MustCompile(`# HELP (bcrb_\w+) (.*)\n# TYPE \w+ (\w+)\n(.*)`)
	for _, match := range family.FindAllStringSubmatch(metrics, -1) {
		name, help, kind, firstSample := match[1], match[2], match[3], match[4]
		labels := slices.DeleteFunc(captures(`(\w+)="`, firstSample), func(label string) bool { return label == "le" })
		table += fmt.Sprintf("| `%s` | %s | %s | %s |\n", name, kind, strings.Join(labels, ", "), help)
	}
	return table
}
