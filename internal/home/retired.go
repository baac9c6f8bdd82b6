package home

import (
	"errors"
	"io/fs"
	"strconv"
	"strings"
)

// Retired reports whether the home's store must never run again, and why. It needs
// no lock. The cause is empty if the store's note of it cannot be made out.
func Retired(dir string) (cause string, retired bool, err error) {
	cause, err = load(StoreDir(dir), "retired.toml", func(data []byte) (string, error) {
		_, rest, _ := strings.Cut(string(data), "\ncause = ")
		quoted, _ := strconv.QuotedPrefix(rest)
		text, _ := strconv.Unquote(quoted)
		return text, nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		return "", false, nil
	}
	return cause, err == nil, err
}
