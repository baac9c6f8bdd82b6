//go:build !linux

package osfile

import "io/fs"

// IsSurelyAt always returns false outside Linux, so the caller checks with [os.Stat].
func IsSurelyAt(string, fs.FileInfo, int64) bool { return false }
