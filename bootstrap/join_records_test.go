package bootstrap

import (
	"bytes"
	"errors"
	"io"
	"net"
	"slices"
	"testing"
	"testing/synctest"
)

func TestFullRecordsShareAWriteAndNoneIsLeftBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe() // each read of a pipe gets at most one write
		c := newJoiningConn(near)
		sizes := slices.Concat([]int{10, fullRecord, fullRecord, 20}, slices.Repeat([]int{fullRecord}, joinedRecords+1))
		var sent, got []byte
		for i, size := range sizes {
			sent = append(sent, bytes.Repeat([]byte{byte(i)}, size)...)
		}
		go func() {
			rest := sent
			for _, size := range sizes {
				if _, err := c.Write(rest[:size]); err != nil {
					t.Error(err)
				}
				rest = rest[size:]
			}
		}()
		buffer := make([]byte, len(sent))
		for _, want := range []int{10, 2*fullRecord + 20, joinedRecords * fullRecord, fullRecord} {
			n, err := far.Read(buffer)
			if got = append(got, buffer[:n]...); n != want || err != nil {
				t.Fatalf("a write has %d bytes, not %d: %v", n, want, err)
			}
		}
		if !bytes.Equal(got, sent) {
			t.Error("the bytes differ")
		}
		_ = far.Close()
		_, _ = c.Write(sent[:fullRecord])
		if _, err := c.Write(sent[:1]); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("a write to a closed connection gave %v", err)
		}
	})
}
