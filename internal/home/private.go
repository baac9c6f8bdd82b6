package home

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
)

var secretName = regexp.MustCompile(`^(identity\.key|share\.key|tokens\.toml|(ceremony|successor-[0-9]+)-[0-9a-f]{16}\.key)$`)

// ProtectSecrets removes the permissions of group and others from the home's secret files, which a copy or a
// restore may have added. A link or a mount point keeps its mode, because the node may depend on that mode to
// read the file.
func ProtectSecrets(dir string) {
	if runtime.GOOS == "windows" {
		return // Windows does not use modes for access control
	}
	paths, _ := matching(dir, secretName) // if the home cannot be listed, an earlier step has failed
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

// restrictMode removes the permissions of group and others from the file that was seen at path. It checks and
// changes the file through one descriptor, because root may be running in a home whose owner could replace
// the path with a link.
func restrictMode(path string, seen os.FileInfo) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	opened, err := f.Stat()
	return err == nil && os.SameFile(opened, seen) && f.Chmod(seen.Mode()&^0o077) == nil
}

// WarnIfPublic logs an error if a secret file's mode lets every user read or write it. Access for the file's
// group is allowed, because that is how platforms give a secret to a service.
func WarnIfPublic(path string) {
	if info, err := os.Stat(path); err == nil && info.Mode()&0o006 != 0 && runtime.GOOS != "windows" {
		log.Errorf("%s is a secret, but its mode %04o opens it to every user; close it with chmod o-rw, or in the platform that provides it", path, info.Mode().Perm())
	}
}
