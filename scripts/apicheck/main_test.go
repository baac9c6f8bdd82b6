package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const released = `
-- go.mod
module example.com/m
go 1.26
-- internal/format/wire/wire.go
package wire
type Hash [32]byte
type Mark struct{ Position uint64 }
type Cursor struct{ Mark Mark; hidden int }
func (Hash) Next(int) Hash { return Hash{} }
func Unseen() {}
-- streams/streams.go
package streams
import ("iter"; "example.com/m/internal/format/wire")
const Window = 16
type Hash = wire.Hash
type Cursor = wire.Cursor
type Status struct{ Ready bool }
type Backend interface{ Resume() Cursor }
func Hashes() iter.Seq[Hash] { return nil }
`

// module writes the files of text, each of which starts with "-- PATH".
func module(t *testing.T, text string) string {
	t.Helper()
	dir := t.TempDir()
	for _, file := range strings.Split(text, "\n-- ")[1:] {
		name, body, _ := strings.Cut(file, "\n")
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(body), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestBreaks(t *testing.T) {
	old := module(t, released)
	for name, c := range map[string]struct {
		edits []string // old text, new text, and so on
		want  string   // in the report, or empty if this is no break
	}{
		"internal package moved": {[]string{"internal/format/wire", "internal/moved/wire"}, ""},
		"internal type renamed":  {[]string{"type Mark ", "type Note ", "Mark Mark", "Mark Note"}, ""},
		"unseen parts changed":   {[]string{"Unseen()", "Gone()", "hidden int", "other string"}, ""},
		"public type moved inside": {
			[]string{"type Status struct{ Ready bool }", "type Status = wire.Status", "func Unseen() {}", "type Status struct{ Ready, New bool }"}, "",
		},
		"moved and changed":      {[]string{"internal/format/wire", "internal/moved/wire", "[32]byte", "[64]byte"}, "wire.Hash"},
		"method changed":         {[]string{"Next(int)", "Next(uint)"}, "Next"},
		"nested field changed":   {[]string{"Position uint64", "Position uint32"}, "Position"},
		"no longer comparable":   {[]string{"hidden int", "hidden []int"}, "comparable"},
		"type argument changed":  {[]string{"Seq[Hash]", "Seq[Cursor]"}, "streams.Hashes"},
		"interface grown":        {[]string{"Resume() Cursor", "Resume() Cursor; Halt()"}, "Halt"},
		"constant changed":       {[]string{"Window = 16", "Window = 8"}, "streams.Window"},
		"public package renamed": {[]string{"streams/", "links/"}, "streams.Status: removed"},
	} {
		t.Run(name, func(t *testing.T) {
			edited := strings.NewReplacer(c.edits...).Replace(released)
			if edited == released {
				t.Fatal("the edits match nothing")
			}
			found, _, err := breaks(old, module(t, edited))
			if err != nil {
				t.Fatal(err)
			}
			report := strings.Join(found, "\n")
			if !strings.Contains(report, c.want) || c.want == "" && report != "" {
				t.Errorf("got %q, want %q", report, c.want)
			}
		})
	}
}
