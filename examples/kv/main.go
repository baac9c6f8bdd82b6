// Kv is a replicated key-value map. It resumes from its saved index after a crash. All replicas converge,
// although concurrent writes reach the members in different orders. Any member may overwrite any key, but no
// member can make a key impossible to overwrite.
//
//	go run ./cmd/bcrb-node testnet --dir net
//	go run ./examples/kv net/node1     # and node2, node3, node4, a terminal each
//
// It reads commands from standard input: set KEY VALUE, delete KEY and list.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/bcrb-net/bcrb/node"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: kv HOME")
	}
	// There is no signal handler: being killed at any moment is safe.
	if err := run(context.Background(), os.Args[1], os.Stdin, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, home string, in io.Reader, out io.Writer) error {
	n, err := node.Open(ctx, home)
	if err != nil {
		return err
	}
	defer n.Close()
	m, err := Load(n, filepath.Join(home, "kv.json"))
	if err != nil {
		return err
	}

	var follower sync.WaitGroup
	defer follower.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	follower.Go(func() {
		if err := m.Follow(ctx); err != nil {
			stop(err)
		} else {
			log.Print("this member has left the group, so the map no longer changes")
		}
	})

	lines := bufio.NewScanner(in)
	for lines.Scan() && ctx.Err() == nil {
		if err := execute(ctx, m, lines.Text(), out); err != nil {
			log.Print(err)
		}
	}
	return errors.Join(lines.Err(), context.Cause(ctx))
}

func execute(ctx context.Context, m *Map, line string, out io.Writer) error {
	switch words := strings.SplitN(line, " ", 3); {
	case words[0] == "set" && len(words) == 3:
		return m.Set(ctx, words[1], words[2])
	case words[0] == "delete" && len(words) == 2:
		return m.Delete(ctx, words[1])
	case line == "list":
		if err := m.Sync(ctx); err != nil {
			return err
		}
		all := m.All()
		for _, key := range slices.Sorted(maps.Keys(all)) {
			fmt.Fprintf(out, "%q = %q\n", key, all[key])
		}
		return nil
	}
	return fmt.Errorf("%q is not a command; use set KEY VALUE, delete KEY or list", line)
}
