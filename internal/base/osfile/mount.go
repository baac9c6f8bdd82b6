package osfile

import (
	"os"
	"path/filepath"
	"strings"
)

var mountEscapes = strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`)

// IsMountPoint reports whether path leads to a file or folder that is a mount point, and so cannot be
// renamed, replaced or removed. It always returns false outside Linux, which is the only system that can
// mount a single file. It reads the list of mounts, because stat may show no difference between a bind mount
// and the folder around it.
func IsMountPoint(path string) bool {
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	if err == nil {
		path, err = filepath.Abs(path)
	}
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return false
	}
	const mountPointField = 4
	path = mountEscapes.Replace(path)
	for line := range strings.Lines(string(mounts)) {
		fields := strings.Split(line, " ")
		if len(fields) > mountPointField && strings.TrimSuffix(fields[mountPointField], "//deleted") == path {
			return true
		}
	}
	return false
}
