package main

import (
	"os"

	"golang.org/x/sys/windows"
)

const errClosedPipe = windows.ERROR_NO_DATA

// enableEscapes asks the console to act on escape sequences.
func enableEscapes(f *os.File) bool {
	var mode uint32
	console := windows.Handle(f.Fd())
	return windows.GetConsoleMode(console, &mode) == nil &&
		windows.SetConsoleMode(console, mode|windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING) == nil
}

// awaitClosedPipe always returns false, because it has no way to wait on Windows for a pipe to lose its
// reader. The next write to the pipe fails instead.
func awaitClosedPipe(*os.File) bool { return false }
