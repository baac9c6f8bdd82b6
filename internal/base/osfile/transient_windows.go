package osfile

import (
	"syscall"

	"golang.org/x/sys/windows"
)

var transientErrnos = []syscall.Errno{
	windows.ERROR_TOO_MANY_OPEN_FILES,
	windows.ERROR_NOT_ENOUGH_MEMORY,
	windows.ERROR_OUTOFMEMORY,
	windows.ERROR_NO_SYSTEM_RESOURCES,
	windows.ERROR_SHARING_VIOLATION, // a file cannot be deleted while it is being read
}
