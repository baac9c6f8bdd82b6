package home

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
)

var secretName = regexp.MustCompile(`^(identity\.key|share\.key|tokens\.toml|(ceremony|successor-[0-9]+)-[0-9a-f]{16}\.key)$`)

// ProtectSecrets takes the access of group and others from the home's secrets, as a copy or a
// restore may have given it. A managed file keeps its mode, which may be what lets the node in.
func ProtectSecrets(dir string) {
	if runtime.GOOS == "windows" {
		return // modes say nothing there
	}
	paths, _ := matching(dir, secretName) // a home that cannot be listed has failed before now
	epochs, _ := os.ReadDir(filepath.Join(dir, epochsDir))
	for _, epoch := range epochs {
		paths = append(paths, filepath.Join(dir, epochsDir, epoch.Name(), ShareFile))
	}
	for _, path := range paths {
		info, err := os.Lstat(path)
		if err == nil && info.Mode().IsRegular() && info.Mode()&0o077 != 0 && OwnerOf(dir).Has(info) && !isManaged(path) && restrictMode(path, info) {
			log.Warnw("other users had access to a secret, which is now its owner's alone", "file", path, "was", info.Mode().String())
		}
		WarnIfPublic(path)
	}
}

// restrictMode works on a descriptor, as root may be running in a home whose owner could swap the name.
func restrictMode(path string, seen os.FileInfo) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	opened, err := f.Stat()
	return err == nil && os.SameFile(opened, seen) && f.Chmod(seen.Mode()&^0o077) == nil
}

// WarnIfPublic tells the operator of a secret whose mode lets every user read or write it.
// Access for its group passes, since that is how platforms hand a secret to a service.
func WarnIfPublic(path string) {
	if info, err := os.Stat(path); err == nil && info.Mode()&0o006 != 0 && runtime.GOOS != "windows" {
		log.Errorf("%s is a secret, but its mode %04o opens it to every user; close it with chmod o-rw, or in the platform that provides it", path, info.Mode().Perm())
	}
}
