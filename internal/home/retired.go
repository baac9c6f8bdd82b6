package home

import (
	"errors"
	"io/fs"
	"strconv"
	"strings"
)

// Retired reports whether the home is retired, and why. A home is retired once its node has found itself to
// be a stale copy, and its store must then never run again. The cause is empty if the store's note cannot be
// parsed. Retired needs no lock.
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
