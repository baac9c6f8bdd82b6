package main

import (
	"errors"
	"os"
	"runtime"
	"runtime/pprof"
)

// A profile names the load to profile and the files to write.
type profile struct{ Phase, CPU, Memory string }

// start begins profiling if phase is the chosen one.
func (p profile) start(phase string) (stop func() error, err error) {
	if phase != p.Phase {
		return func() error { return nil }, nil
	}
	if p.CPU == "" {
		return p.writeMemory, nil
	}
	f, err := os.Create(p.CPU)
	if err != nil {
		return nil, err
	}
	if err := pprof.StartCPUProfile(f); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return func() error {
		pprof.StopCPUProfile()
		return errors.Join(f.Close(), p.writeMemory())
	}, nil
}

func (p profile) writeMemory() error {
	if p.Memory == "" {
		return nil
	}
	f, err := os.Create(p.Memory)
	if err != nil {
		return err
	}
	runtime.GC() // the profile is as of the last collection
	return errors.Join(pprof.Lookup("allocs").WriteTo(f, 0), f.Close())
}
