package home

// FormerStores returns the data folders that [SetAside] has moved out of the way. Some may
// hold no store.
func FormerStores(dir string) ([]string, error) {
	folders, err := matching(dir, asideName)
	for i, folder := range folders {
		folders[i] = StoreDir(folder)
	}
	return folders, err
}
