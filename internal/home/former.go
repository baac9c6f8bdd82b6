package home

import (
	"errors"
	"path/filepath"
	"regexp"
)

var asideFolder = regexp.MustCompile(`^` + asidePrefix + `[0-9]+$`)

// FormerStores returns the places to which [SetAside] may have moved the home's earlier
// stores. Some may hold none.
func FormerStores(dir string) ([]string, error) {
	beside, besideErr := matching(dir, asideFolder)
	stores, withinErr := matching(filepath.Join(dir, DataDir), asideFolder)
	for _, folder := range beside {
		stores = append(stores, filepath.Join(folder, DataDir))
	}
	return stores, errors.Join(besideErr, ignoreMissing(withinErr))
}
