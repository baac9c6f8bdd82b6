//go:build unix

package main

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// TestAPIDoc runs each "$" line of docs/api.md against a group of one. The lines
// after it are its output, in which "…" stands for any text.
func TestAPIDoc(t *testing.T) {
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("curl is not installed")
	}
	doc, err := os.ReadFile("../../docs/api.md")
	if err != nil {
		t.Fatal(err)
	}
	c := newCluster(t, 1)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()

	examples := regexp.MustCompile("(?m)^\\$ (.*)\n((?:[^$`].*\n)*)").FindAllStringSubmatch(string(doc), -1)
	if len(examples) == 0 {
		t.Fatal("found no examples")
	}
	for _, example := range examples {
		cmd := exec.CommandContext(ctx, "sh", "-c", example[1])
		cmd.Dir, cmd.Env = c.home(1), []string{"PATH=" + os.Getenv("PATH")}
		got, err := cmd.CombinedOutput()
		want := "^" + strings.ReplaceAll(regexp.QuoteMeta(example[2]), "…", ".*") + "$"
		if err != nil || !regexp.MustCompile(want).Match(got) {
			t.Errorf("$ %s\n%s(%v), want\n%s", example[1], got, err, example[2])
		}
	}
}
