package node_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// segmentText is so large that the store keeps it in a segment file, and not in Pebble.
var segmentText = strings.Repeat("large ", 6000)

func TestFailedWriteStopsTheNodeUntilItIsOpenedAgain(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, text, phrase string
		op                 errorfs.OpKind
		cause              error
	}{
		{"full log", "small", "the disk is full", errorfs.OpFileWrite, syscall.ENOSPC},
		{"full segment", segmentText, "the disk is full", errorfs.OpFileWriteAt, syscall.ENOSPC},
		{"failed sync", "small", "the disk failed", errorfs.OpFileSyncData, syscall.EIO},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			g := testgroup.Deal(t, 2)
			var failing atomic.Bool
			disk := node.WithStoreFS(errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if op.Kind == c.op && failing.Load() {
					return c.cause
				}
				return nil
			})))
			peer, n := g.Start(node2), g.Start(node1, disk)
			g.Deliver(node1, "first")

			failing.Store(true)
			_, outcome := n.Publish(t.Context(), []byte(c.text))
			requireOneLine(t, outcome, c.phrase)
			<-n.Done()
			requireOneLine(t, n.Err(), c.phrase)
			if _, err := n.Publish(t.Context(), nil); !errors.Is(err, c.cause) || errors.Is(err, node.ErrUnknownOutcome) {
				t.Errorf("a later call gave %v", err)
			}
			requireOneLine(t, g.Local.Stop(node1), c.cause.Error())
			if c.op != errorfs.OpFileWriteAt { // opening does not need this kind of write, and so would succeed
				requireOneLine(t, g.Open(t.Context(), node1, disk), c.cause.Error())
			}

			failing.Store(false)
			n = g.Start(node1, disk)
			want := []string{"first", "last"}
			if n.Status().Published == 2 && errors.Is(outcome, node.ErrUnknownOutcome) {
				want = slices.Insert(want, 1, c.text)
			}
			send(t, n, "last")
			waitFor(t, "the peer has it all", func() bool { return peer.Delivered() >= uint64(len(want)) })
			requireNoFaults(t, peer)
			g.Stop(node1, node2)
			if got, err := exported(t, g.Home(node2)); err != nil || !slices.Equal(textsOf(got), want) {
				t.Errorf("the peer delivered %.20q: %v", textsOf(got), err)
			}
		})
	}
}

func TestDamageIsReportedAndNeverDelivered(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	var texts []string
	for _, text := range []string{strings.Repeat("in a table ", 2000), segmentText, "restart", "in the log"} {
		if text == "restart" {
			g.Stop(0)
			g.Start(0)
		}
		texts = append(texts, text)
		send(t, g.Node(0), text)
		g.Await(0, len(texts))
	}
	g.Stop(0)

	flip := func(path string) error {
		data, err := os.ReadFile(path)
		if err == nil {
			data[len(bytes.TrimRight(data, "\x00"))/3] ^= 1 // a log ends in padding, after writes that the redo record would mend
			err = os.WriteFile(path, data, 0o600)
		}
		return err
	}
	for how, spoil := range map[string]func(string) error{"flipped": flip, "removed": os.Remove} {
		for _, pattern := range []string{"batches/*.seg", "db/*.sst", "db/*.log"} {
			t.Run(fmt.Sprint(how, " ", pattern), func(t *testing.T) {
				dir := copyOfHome(t, g.Home(0))
				paths, err := filepath.Glob(filepath.Join(dir, "data", pattern))
				noError(t, err)
				for _, path := range paths {
					noError(t, spoil(path))
				}
				got, err := exported(t, dir)
				if requireOneLine(t, err, "damaged"); !slices.Equal(textsOf(got), texts[:len(got)]) {
					t.Errorf("exported %.20q", textsOf(got))
				}
				requireOneLine(t, readUntilStopped(t, dir, texts), "never restore a backup")
			})
		}
	}
}

// readUntilStopped opens a damaged home and reads its history. It returns the error with which the node
// failed to open, or stopped.
func readUntilStopped(t *testing.T, dir string, texts []string) error {
	n, err := node.Open(t.Context(), dir)
	if err != nil {
		return err
	}
	defer n.Close()
	for m, err := range n.Messages(t.Context(), 0) {
		if err == nil && (int(m.Index) == len(texts) || string(m.Data) != texts[m.Index-1]) {
			t.Fatalf("it showed %.20q at index %d", m.Data, m.Index)
		}
	}
	<-n.Done()
	return n.Err()
}
