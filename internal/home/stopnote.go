package home

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
)

const (
	stopNoteFile = "stopped.txt"
	maxStopNote  = 4 << 10
)

// StopNote keeps the cause of a node's failure in its home, for the clients
// that ask once the socket is gone. It is a courtesy, so its own errors are ignored.
type StopNote struct {
	file atomic.Pointer[os.File] // nil if it could not be made, or is closed
}

// NewStopNote replaces the last run's note with a blank one. That takes the disk
// block and the descriptor which the cause will need when there are none left.
// The caller holds the home's lock.
func NewStopNote(dir string) *StopNote {
	note, path := new(StopNote), filepath.Join(dir, stopNoteFile)
	_ = os.Remove(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return note
	}
	OwnerOf(dir).Give(file.Fd())
	_, _ = file.WriteString("\n")
	note.file.Store(file)
	return note
}

// Close records the cause, or removes the note if there is none. Only the first call counts.
func (n *StopNote) Close(cause error) {
	file := n.file.Swap(nil)
	if file == nil {
		return
	}
	if cause == nil {
		file.Close()
		_ = os.Remove(file.Name())
		return
	}
	_, _ = file.WriteAt([]byte(cause.Error()+"\n"), 0)
	file.Close()
}

// DropStopNote removes a cause that has been dealt with.
func DropStopNote(dir string) { _ = os.Remove(filepath.Join(dir, stopNoteFile)) }

// ReadStopNote returns the cause with which the last run failed, or "".
func ReadStopNote(dir string) string {
	file, err := os.Open(filepath.Join(dir, stopNoteFile))
	if err != nil {
		return ""
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, maxStopNote))
	return strings.TrimSpace(string(text))
}
