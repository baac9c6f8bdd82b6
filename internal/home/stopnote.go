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

// StopNote records in the home why a node has failed, so that clients can still report the cause after the
// socket is gone. The note is only a convenience, so errors in writing it are ignored.
type StopNote struct {
	file atomic.Pointer[os.File] // nil if it could not be made, or is closed
}

// NewStopNote replaces the previous run's note with a blank one. That reserves a disk block and a file
// descriptor, so the cause can be written even if the node fails for lack of those. The caller holds the
// home's lock.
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

// Close writes the cause into the note, or removes the note if cause is nil. Later calls do nothing.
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

// DropStopNote removes the note, once its cause has been dealt with.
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
