//go:build unix

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// nineCommands returns the commands that form a group, as the manual shows them.
func nineCommands(t *testing.T) []string {
	commands := captures(`(?m)^\w+\$ (.*bcrb-node (?:init|group|run) .*)`, checkoutFiles()["docs/guides/form-a-group.md"])
	if len(commands) != 9 {
		t.Fatalf("the guide has these commands: %q", commands)
	}
	return commands
}

// formGroup runs the first five of those commands. It runs them all in one folder, in place of sending files
// around. The first few addresses, as many as addresses says, become loopback ones, and the rest are left
// out. It returns the arguments of the last four commands.
func formGroup(t *testing.T, addresses int) (c *cluster, runs [][]string, fingerprint string) {
	c = &cluster{t: t, dir: t.TempDir(), nodes: make([]*process, 4)}
	commands := nineCommands(t)
	addrFlag := regexp.MustCompile(`--addr /\w+/[^/]+/(tcp|udp)/\d+(\S*)`)
	var out []byte
	for i, command := range commands[:5] {
		command = addrFlag.ReplaceAllStringFunc(command, func(flag string) string {
			if addresses--; addresses < 0 {
				return ""
			}
			port, err := freePorts(1)
			if err != nil {
				t.Fatal(err)
			}
			return addrFlag.ReplaceAllString(flag, fmt.Sprintf("--addr /ip4/127.0.0.1/$1/%d$2", port))
		})
		cmd := exec.Command("sh", "-c", command)
		cmd.Dir, cmd.Env = c.dir, append(os.Environ(), "BCRB_HOME="+c.home(i%4+1))
		var err error
		if out, err = cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", command, err, out)
		}
	}
	summary := regexp.MustCompile(`n = 4, f = 1, (fingerprint .+)`).FindSubmatch(out)
	if summary == nil {
		t.Fatalf("group printed %q", out)
	}
	for _, command := range commands[5:] {
		args := strings.Fields(command)[1:]
		file := &args[slices.Index(args, "--join")+1]
		*file = filepath.Join(c.dir, *file)
		runs = append(runs, args)
	}
	return c, runs, string(summary[1])
}

func TestNineCommands(t *testing.T) {
	for name, addresses := range map[string]int{"as printed": 99, "one address": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, runs, fingerprint := formGroup(t, addresses)
			for i := range slices.Backward(runs) { // the one member that surely has an address starts last
				c.nodes[i] = c.start(i+1, nil, runs[i]...)
				c.nodes[i].says(fingerprint)
			}
			c.nodes[3].says("waiting for alice")

			// Every member decrypts the same batch, which shows that they have the same group key.
			for i := range c.nodes {
				c.awaitReady(i + 1)
			}
			c.start(4, nil, "publish", "hello").exits(0)
			for i := range c.nodes {
				c.start(i+1, nil, "tail", "--raw", "--count", "1").prints("hello")
				if left, _ := filepath.Glob(filepath.Join(c.home(i+1), "ceremony*")); left != nil {
					t.Errorf("the ceremony's secrets were left in %s", left)
				}
			}

			// Later starts work with or without --join.
			for i, args := range [][]string{runs[0], {"run"}} {
				c.nodes[i].signal(syscall.SIGTERM).exits(0)
				c.nodes[i] = c.start(i+1, nil, args...)
				c.awaitReady(i + 1)
			}
		})
	}
}
