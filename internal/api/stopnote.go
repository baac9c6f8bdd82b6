package api

import (
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/bcrb-net/bcrb/internal/home"
)

const (
	stopNoteFile = "stopped.txt"
	maxStopNote  = 4 << 10
)

// StopNote keeps the cause of a node's failure in its home, for the clients
// that ask once the socket is gone. It is a courtesy, so its own errors are ignored.
type StopNote struct {
	file *os.File // nil if it could not be made
}

// NewStopNote replaces the last run's note with a blank one. That takes the disk
// block and the descriptor which the cause will need when there are none left.
// The caller holds the home's lock.
func NewStopNote(dir string) *StopNote {
	path := filepath.Join(dir, stopNoteFile)
	_ = os.Remove(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return new(StopNote)
	}
	home.OwnerOf(dir).Give(file.Fd())
	_, _ = file.WriteString("\n")
	return &StopNote{file}
}

// Close records the cause, or removes the note if there is none.
func (n *StopNote) Close(cause error) {
	if n.file == nil {
		return
	}
	if cause == nil {
		n.file.Close()
		_ = os.Remove(n.file.Name())
		return
	}
	_, _ = n.file.WriteAt([]byte(cause.Error()+"\n"), 0)
	n.file.Close()
}

// DropStopNote removes a cause that has been dealt with.
func DropStopNote(dir string) { _ = os.Remove(filepath.Join(dir, stopNoteFile)) }

func readStopNote(dir string) string {
	file, err := os.Open(filepath.Join(dir, stopNoteFile))
	if err != nil {
		return ""
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, maxStopNote))
	return strings.TrimSpace(string(text))
}
