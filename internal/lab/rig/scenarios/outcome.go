//go:build linux

package main

import (
	"fmt"
	"time"
)

// A failure ends a scenario, as t.Fatal ends a test. The functions check, must and failf panic with a
// failure. catch, at the top of every goroutine, recovers it.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func failf(format string, args ...any) { check(fmt.Errorf(format, args...)) }

// catch returns the failure that ended work, if any. Other panics pass through.
func catch(work func()) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case failure:
			err = r.error
		default:
			panic(r)
		}
	}()
	work()
	return nil
}

// missedTarget is set when a figure misses its target. The command then fails only at its end, so that all
// figures are printed.
var missedTarget bool

// report prints a figure, and whether it met its target.
func report(met bool, format string, args ...any) {
	verdict := "ok  "
	if !met {
		verdict, missedTarget = "MISS", true
	}
	note(verdict+"  "+format, args...)
}

func note(format string, args ...any) { fmt.Printf("  "+format+"\n", args...) }

func since(t time.Time) time.Duration { return time.Since(t).Round(time.Millisecond) }
