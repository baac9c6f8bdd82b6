package osfile

import (
	"os"
	"path/filepath"
	"strings"
)

var mountEscapes = strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`)

// IsMountPoint reports whether path leads to a file or folder that is mounted by itself, and so
// cannot be renamed, replaced or removed. Only Linux can mount a file, and only there can it tell.
// It reads the list of mounts, since a bind mount need not differ from its folder in stat.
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
