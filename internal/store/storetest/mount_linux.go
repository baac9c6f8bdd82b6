package storetest

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

const ownMountsVariable = "BCRB_TEST_OWN_MOUNTS"

// InOwnMounts runs a top-level test again, in a child process with its own mount namespace. It returns true
// in that child, and false in the parent. It skips the test if the system does not allow such a namespace.
func InOwnMounts(t *testing.T) bool {
	if os.Getenv(ownMountsVariable) == t.Name() {
		return true
	}
	cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), ownMountsVariable+"="+t.Name())
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if os.Getuid() != 0 {
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	out, err := cmd.CombinedOutput()
	switch {
	case cmd.Process == nil:
		t.Skipf("no mount namespace: %v", err)
	case err != nil:
		t.Fatalf("%v\n%s", err, out)
	case strings.Contains(string(out), "--- SKIP"):
		t.Skipf("%s", out)
	}
	return false
}

// Mount mounts one file or folder on another, until the test ends or unmount is called.
func Mount(t *testing.T, from, to string, readOnly bool) (unmount func()) {
	t.Helper()
	err := syscall.Mount(from, to, "", syscall.MS_BIND, "")
	unmount = func() { _ = syscall.Unmount(to, syscall.MNT_DETACH) } // fails only the second time
	t.Cleanup(unmount)
	if err == nil && readOnly {
		err = syscall.Mount("", to, "", syscall.MS_BIND|syscall.MS_REMOUNT|syscall.MS_RDONLY|syscall.MS_NOSUID|syscall.MS_NODEV, "")
	}
	if err != nil {
		t.Skipf("cannot mount: %v", err)
	}
	return unmount
}
