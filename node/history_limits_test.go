package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

var damageReport = regexp.MustCompile(`; messages? (\d+)(?: to (\d+))? cannot be read here.* read on from index (\d+)`)

// readAroundDamage reads a damaged history. After each error it resumes at the index that the error advises.
// It returns the indexes that the errors name as lost.
func readAroundDamage(t *testing.T, dir string, count uint64) (lost []uint64) {
	for next := uint64(1); next <= count; {
		for m, err := range node.History(t.Context(), dir, next) {
			if err == nil {
				if m.Index != next {
					t.Fatalf("got message %d, want %d", m.Index, next)
				}
				next++
				continue
			}
			said := damageReport.FindStringSubmatch(err.Error())
			if said == nil || said[1] != fmt.Sprint(next) {
				t.Fatalf("at message %d: %v", next, err)
			}
			for resume, _ := strconv.ParseUint(said[3], 10, 64); next < resume; next++ {
				lost = append(lost, next)
			}
			if last := fmt.Sprint(next - 1); last != said[1] && last != said[2] {
				t.Fatalf("the range and the advice disagree: %v", err)
			}
		}
	}
	return lost
}

func TestDamageNamesItsMessages(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	// Each run has a segment file of its own. The small messages end up in Pebble's tables.
	const count = 6 + 200
	for index := 1; index <= count; index++ {
		text := segmentText
		if index > 6 {
			text = strings.Repeat("small ", 50)
		}
		noError(t, g.Node(0).AwaitDelivery(t.Context(), send(t, g.Node(0), text)))
		if index <= 6 && index%2 == 0 || index == count {
			g.Stop(0)
			g.Start(0)
		}
	}
	g.Stop(0)
	spoiled := func(pattern string, spoil func([]byte) []byte) string {
		dir := copyOfHome(t, g.Home(0))
		var largest []byte
		var path string
		for _, match := range matches(t, filepath.Join(dir, "data"), pattern) {
			data, err := os.ReadFile(match)
			if noError(t, err); len(data) > len(largest) {
				largest, path = data, match
			}
		}
		noError(t, os.Remove(path))
		if data := spoil(largest); data != nil {
			noError(t, os.WriteFile(path, data, 0o600))
		}
		return dir
	}
	flipAt := func(percent int) func([]byte) []byte {
		return func(data []byte) []byte {
			data[len(data)*percent/100] ^= 1
			return data
		}
	}
	for how, c := range map[string]struct {
		spoil func([]byte) []byte
		want  []uint64
	}{
		"flipped":   {flipAt(10), []uint64{3}},
		"cut short": {func(data []byte) []byte { return data[:len(data)-1] }, []uint64{4}},
		"removed":   {func([]byte) []byte { return nil }, []uint64{3, 4}},
	} {
		dir := spoiled("batches/00000002.seg", c.spoil)
		if lost := readAroundDamage(t, dir, count); !slices.Equal(lost, c.want) {
			t.Errorf("with a segment %s, messages %v are lost, want %v", how, lost, c.want)
		}
		n, err := node.Open(t.Context(), dir)
		noError(t, err)
		advice := fmt.Sprint("read on from index ", c.want[len(c.want)-1]+1)
		for _, err := range n.Messages(t.Context(), 0) {
			if err != nil {
				requireOneLine(t, err, advice)
			}
		}
		requireOneLine(t, awaitStop(t, n), advice)
		_ = n.Close() // Close returns the same failure again
	}

	hits := 0
	for percent := 5; percent < 90; percent += 6 {
		dir := spoiled("db/*.sst", flipAt(percent))
		if _, err := exported(t, dir); err == nil || strings.Contains(err.Error(), "opening the store") {
			continue
		}
		lost := readAroundDamage(t, dir, count)
		if hits++; len(lost) == 0 || len(lost) > count/2 {
			t.Errorf("with a bit flipped at %d%% of a table, messages %v are lost", percent, lost)
		}
	}
	if hits == 0 {
		t.Error("no damage to a table fell on history")
	}
}
