package home

import (
	"os"
	"path/filepath"
	"runtime"
)

// Absolute returns a path for dir that stays valid if the working directory changes.
func Absolute(dir string) (string, error) {
	if filepath.IsAbs(dir) || runtime.GOOS == "windows" {
		return filepath.Abs(dir)
	}
	// Resolve links first. Getwd may return a path through a link, and a ".." in dir would then lead to the
	// wrong folder.
	here, err := os.Getwd()
	if err == nil {
		here, err = filepath.EvalSymlinks(here)
	}
	if err != nil {
		return "", err
	}
	return filepath.Join(here, dir), nil
}
