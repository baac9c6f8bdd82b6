package connlimit

// descriptorLimit is the number of handles that a process may have.
func descriptorLimit() uint64 { return 1 << 24 }
