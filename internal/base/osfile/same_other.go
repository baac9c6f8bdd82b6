//go:build !linux

package osfile

import "io/fs"

// IsSurelyAt leaves the question to [os.Stat], as only Linux has a cheaper way.
func IsSurelyAt(string, fs.FileInfo, int64) bool { return false }
