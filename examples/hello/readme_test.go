package main

import (
	"os"
	"strings"
	"testing"
)

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(data), "\r\n", "\n")
}

// scripts/install-test.sh runs this program as a module of its own.
func TestREADMEShowsThisProgram(t *testing.T) {
	program := read(t, "main.go")
	if lines := strings.Count(program, "\n"); lines >= 25 {
		t.Errorf("main.go has %d lines, want fewer than 25", lines)
	}
	if !strings.Contains(read(t, "../../README.md"), "\n```go\n"+program+"```\n") {
		t.Error("README.md has no go block equal to examples/hello/main.go")
	}
}
