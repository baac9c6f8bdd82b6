package store

import (
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestOnlyZerosFollowTheEndOfTheLog(t *testing.T) {
	t.Parallel()
	const text = "a message that is in an old log"
	s := mustOpen(t, testOptions(t, vfs.NewMem()))
	for _, copies := range []int{5000, 5000, 5000, 0} {
		b := s.db.NewBatch()
		put(b, queueKey(1), []byte(strings.Repeat(text, copies)))
		check(t, s.failStop.run(s.db.Flush)) // flushing begins a new log
		check(t, s.sync(b))
	}
	var newest, content string
	for path, data := range files(t, s.opts.FS, s.opts.Dir) {
		if strings.HasSuffix(path, ".log") && path > newest {
			newest, content = path, data
		}
	}
	if padded := strings.HasSuffix(content, string(padding[:])); !padded || strings.Contains(content, text) {
		t.Errorf("%s has old bytes, or lacks its padding; padded is %t", newest, padded)
	}
}
