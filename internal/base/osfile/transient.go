package osfile

import (
	"errors"
	"slices"
	"syscall"
)

// IsTransient reports whether err means only that the system was short of a resource, such as descriptors or
// memory. The same call may well succeed later.
func IsTransient(err error) bool {
	if err == nil {
		return false
	}
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && slices.Contains(transientErrnos, errno)
}
