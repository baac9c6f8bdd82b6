package main

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// The container's builder gets only the folders that .dockerignore lets through, and the image is built only before
// a release.
func TestTheImageIsBuiltFromAllOurPackages(t *testing.T) {
	ignore, err := os.ReadFile("../../.dockerignore")
	if err != nil {
		t.Fatal(err)
	}
	imports, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	if err != nil {
		t.Fatal(err)
	}
	for path := range strings.FieldsSeq(string(imports)) {
		path, ours := strings.CutPrefix(path, "github.com/bcrb-net/bcrb/")
		if folder, _, _ := strings.Cut(path, "/"); ours && !slices.Contains(strings.Fields(string(ignore)), "!"+folder) {
			t.Errorf("the command imports %s, but .dockerignore has no line !%s", path, folder)
		}
	}
}
