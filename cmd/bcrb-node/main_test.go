package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// testTimeout limits every wait in these tests. Only a failing test waits that long.
const testTimeout = 30 * time.Second

// TestMain puts this binary on the PATH as bcrb-node.
func TestMain(m *testing.M) {
	// By default the race detector delays each exit by a second, and the tests start hundreds of processes.
	os.Setenv("GORACE", os.Getenv("GORACE")+" atexit_sleep_ms=0")
	testscript.Main(m, map[string]func(){"bcrb-node": main})
}

func TestScript(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/script",
		RequireExplicitExec: true,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits":     scriptExits,
			"freeports": scriptFreePorts,
			"notarize":  scriptNotarize,
			"request":   scriptRequest,
			"capture":   scriptCapture,
			"waitfor":   scriptWaitFor,
		},
	})
}

// "exits STATUS ARG..." runs bcrb-node and checks its exit status.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	if got := strconv.Itoa(exitStatus(ts.Exec("bcrb-node", args[1:]...))); got != args[0] {
		ts.Fatalf("exit status %s, want %s", got, args[0])
	}
}

// "freeports N" sets $PORT to the first of N free ports, and $LASTPORT to the last.
func scriptFreePorts(ts *testscript.TestScript, _ bool, args []string) {
	count, err := strconv.Atoi(args[0])
	ts.Check(err)
	port, err := freePorts(count)
	ts.Check(err)
	ts.Setenv("PORT", strconv.Itoa(port))
	ts.Setenv("LASTPORT", strconv.Itoa(port+count-1))
}

// "request METHOD URL [HEADER]..." prints the response's status code, headers and body.
func scriptRequest(ts *testscript.TestScript, _ bool, args []string) {
	request, err := http.NewRequest(args[0], args[1], nil)
	ts.Check(err)
	for _, header := range args[2:] {
		name, value, _ := strings.Cut(header, ":")
		request.Header.Add(name, strings.TrimSpace(value))
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	ts.Check(err)
	defer response.Body.Close()
	fmt.Fprintln(ts.Stdout(), response.StatusCode)
	ts.Check(response.Header.Write(ts.Stdout()))
	_, err = io.Copy(ts.Stdout(), response.Body)
	ts.Check(err)
}

// "capture NAME FILE REGEXP" sets the variable to the first match in the file.
func scriptCapture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[2]).FindString(ts.ReadFile(args[1]))
	if match == "" {
		ts.Fatalf("%s has no match for %s", args[1], args[2])
	}
	ts.Setenv(args[0], match)
}

// "waitfor FILE REGEXP" waits until the file matches.
func scriptWaitFor(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[1])
	var text []byte
	if !eventually(func() bool {
		text, _ = os.ReadFile(ts.MkAbs(args[0]))
		return pattern.Match(text)
	}) {
		ts.Fatalf("%s never matched; it holds:\n%s", args[0], text)
	}
}

func eventually(holds func() bool) bool {
	for deadline := time.Now().Add(testTimeout); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func exitStatus(err error) int {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	} else if err != nil {
		return -1
	}
	return 0
}

// Ports come from below the range that the kernel gives to outgoing
// connections, and none is handed out twice.
var (
	firstPort  = 10000 + rand.IntN(20000)
	portsTaken atomic.Int64
)

func freePorts(count int) (first int, err error) {
	for range 50 {
		first = firstPort + int(portsTaken.Add(int64(count))) - count
		if err = checkPorts(first, count); err == nil {
			break
		}
	}
	return first, err
}

func checkPorts(first, count int) error {
	for port := first; port < first+count; port++ {
		l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
		if err != nil {
			return err
		}
		l.Close()
	}
	return nil
}
