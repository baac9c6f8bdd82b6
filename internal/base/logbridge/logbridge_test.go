package logbridge

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	logging "github.com/ipfs/go-log/v2"
)

func TestErrorsKeepTheirWords(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	defer logging.SetupLogging(logging.GetConfig())
	logging.SetupLogging(logging.Config{File: path, Format: logging.JSONOutput, Level: logging.LevelInfo})

	log := slog.New(Handler()).With("logger", "library", "bound", errors.New("one"))
	log.Info("failed", "err", fmt.Errorf("two: %w", fs.ErrClosed), slog.Group("g", "err", errors.New("three")),
		"all", []error{errors.New("four")}, "none", (*fs.PathError)(nil), "count", 5)
	log.Debug("below the level")
	log.Error("swarm listener accept error", "err", errors.New("listener closed")) // must be dropped

	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	const want = `"bound":"one","err":"two: file already closed","g":{"err":"three"},"all":"[four]","none":"<nil>","count":5}`
	if !strings.HasSuffix(string(text), want+"\n") || !strings.Contains(string(text), `"logger":"library"`) {
		t.Errorf("the log holds %s", text)
	}
}
