package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// startDisk starts a system that does only what any durable system must: each member appends a call's
// messages to a file and syncs it. Its figures show the limit of the disk itself.
func startDisk(_ context.Context, s *testbed) (_ publisher, err error) {
	files, turns := make([]*os.File, s.live()), make([]sync.Mutex, s.live())
	for i := range files {
		if files[i], err = os.Create(filepath.Join(s.dir, fmt.Sprint("member", i))); err != nil {
			return nil, err
		}
	}
	return func(_ context.Context, _ int, msgs [][]byte) error {
		data := bytes.Join(msgs, nil)
		var writers errgroup.Group
		for member, f := range files {
			writers.Go(func() error {
				turns[member].Lock()
				defer turns[member].Unlock()
				_, err := f.Write(data)
				err = errors.Join(err, unix.Fdatasync(int(f.Fd())))
				for _, msg := range msgs {
					s.deliver(member, msg)
				}
				return err
			})
		}
		return writers.Wait()
	}, nil
}
