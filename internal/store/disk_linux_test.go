package store

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// The kernel refuses to sync a device such as /dev/null. Getting that error shows that the sync reaches the
// kernel.
func TestSyncReachesTheKernel(t *testing.T) {
	file, err := systemFS().Create(filepath.Join(t.TempDir(), "file"), vfs.WriteCategoryUnspecified)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(file.SyncData(), file.Close()); err != nil {
		t.Errorf("on a file: %v", err)
	}
	device, err := vfs.Default.Open(os.DevNull)
	if err != nil {
		t.Fatal(err)
	}
	defer device.Close()
	if err := (yieldingFile{device, os.DevNull}).SyncData(); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("on a device: %v", err)
	}
}
