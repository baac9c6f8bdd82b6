package rig

import "syscall"

// DiesWithParent leaves no process behind, however the tool that started it ends.
func DiesWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
