package api

import (
	"bytes"
	"errors"
	"testing"

	"github.com/bcrb-net/bcrb/node"
)

func TestBatchLimits(t *testing.T) {
	var large, long Batch
	if !large.Add(make([]byte, node.MaxBatchSize)) || !large.Add(nil) || large.Add([]byte{1}) {
		t.Error("a batch must take exactly MaxBatchSize bytes")
	}
	for long.Add(nil) {
	}
	if messages, err := SplitBatch(long.body); err != nil || len(messages) != node.MaxBatchMessages {
		t.Errorf("a full batch split into %d messages, %v", len(messages), err)
	}
	if _, err := SplitBatch(append(long.body, 0, 0, 0, 0)); !errors.Is(err, node.ErrTooLarge) {
		t.Errorf("one message more gave %v", err)
	}
}

func FuzzBatch(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x02hi\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		messages, err := SplitBatch(data)
		var b Batch
		for _, m := range messages {
			b.Add(m)
		}
		if err == nil && !bytes.Equal(b.body, data) {
			t.Fatalf("the batch %q became %q", data, b.body)
		}
	})
}
