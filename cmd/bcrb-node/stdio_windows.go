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

// awaitClosedPipe always returns false, because Windows cannot tell. The next write finds out instead.
func awaitClosedPipe(*os.File) bool { return false }
