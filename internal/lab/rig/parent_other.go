//go:build unix && !linux

package rig

import "syscall"

// DiesWithParent asks for nothing here: it has an effect only on Linux.
func DiesWithParent() *syscall.SysProcAttr { return nil }
