//go:build unix

package client

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

func TestLostAnswerIsAnUnknownOutcome(t *testing.T) {
	dir := t.TempDir()
	l := must(api.Listen(dir))
	defer l.Close()
	go func() { // a node that dies just after it has read the whole request
		conn := must(l.Accept())
		defer conn.Close()
		for b := []byte{0}; b[0] != '!'; {
			must(conn.Read(b))
		}
	}()
	if _, err := New(dir).Publish(testContext(t), []byte("!")); !errors.Is(err, node.ErrUnknownOutcome) {
		t.Errorf("got %v", err)
	}
}

func TestDeniedSocketIsReportedAsItselfUnlessLeftOver(t *testing.T) {
	dir := t.TempDir()
	var lock osfile.Locks
	must(0, lock.File(filepath.Join(dir, "node.lock")))
	defer must(api.Listen(dir)).Close()
	path := filepath.Join(dir, home.SocketFile)
	must(0, os.Chmod(path, 0))
	_, err := api.Dial(context.Background(), dir)
	if os.Geteuid() == 0 { // file modes do not stop root
		err = fs.ErrPermission
	}
	if err := explainDial(dir, err); errors.Is(err, ErrNotRunning) || !strings.Contains(err.Error(), path+" has mode 0000") {
		t.Errorf("got %v", err)
	}
	must(0, lock.Close())
	if err := explainDial(dir, err); !errors.Is(err, ErrNotRunning) {
		t.Errorf("with no node in the home, got %v", err)
	}
}
