package home

import (
	"os"
	"path/filepath"
	"runtime"
)

// Absolute returns a name for dir that holds if the working directory changes.
func Absolute(dir string) (string, error) {
	if filepath.IsAbs(dir) || runtime.GOOS == "windows" {
		return filepath.Abs(dir)
	}
	// Getwd may answer with a path through a link, from which ".." would go astray.
	here, err := os.Getwd()
	if err == nil {
		here, err = filepath.EvalSymlinks(here)
	}
	if err != nil {
		return "", err
	}
	return filepath.Join(here, dir), nil
}
