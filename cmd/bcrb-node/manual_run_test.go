//go:build unix

package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

// A session is a series of pages whose console blocks run in one shell, in order.
type session struct {
	pages      []string
	inCheckout bool // the session starts in the repository's root, and not in an empty folder
}

var sessions = []session{
	{pages: []string{"README.md"}, inCheckout: true},
	{pages: []string{"docs/start/tutorial.md"}, inCheckout: true},
	{pages: []string{"docs/guides/http-clients.md"}},
	{pages: []string{"docs/guides/total-order.md"}},
	{pages: []string{"docs/guides/replicas.md"}},
	{pages: []string{"docs/reference/http-api.md"}},
	{pages: []string{"docs/guides/verify.md"}},
	{pages: []string{
		"docs/guides/form-a-group.md", "docs/guides/networks.md", "docs/guides/operate.md",
		"docs/guides/upgrade.md", "docs/guides/change-members.md", "docs/guides/recover.md",
	}},
}

// TestManualSessions types the commands of the manual's console blocks, and compares what they print.
//
//   - "$ COMMAND" is a command, and the lines up to the next one are its output.
//   - "alice$ COMMAND" runs with alice's own home. All members share one folder, in place of sending files.
//   - "…" within a line stands for any text. A line of only "…" allows more lines anywhere in that output.
//   - A command that only looks, such as status, is repeated until its output matches.
//   - A "bcrb-node run" in the foreground is left running, and its process ID goes in the file NAME.pid.
func TestManualSessions(t *testing.T) {
	step := regexp.MustCompile(`(?m)^(\w*)\$ (.*)\n`)
	for _, s := range sessions {
		t.Run(filepath.Base(s.pages[0]), func(t *testing.T) {
			t.Parallel()
			var transcript string
			for _, page := range s.pages {
				for _, block := range codeBlock.FindAllStringSubmatch(checkoutFiles()[page], -1) {
					if indent := block[1]; block[2] == "console" {
						transcript += regexp.MustCompile("(?m)^"+indent).ReplaceAllString(block[3], "")
					}
				}
			}
			if transcript == "" {
				t.Fatal("found no console block")
			}
			if _, err := exec.LookPath("curl"); err != nil && strings.Contains(transcript, "curl ") {
				t.Skip("curl is not installed")
			}
			sh, outputs := startShell(t, s.inCheckout), step.Split(transcript, -1)[1:]
			for i, match := range step.FindAllStringSubmatch(transcript, -1) {
				sh.expect(match[1], match[2], outputs[i])
			}
		})
	}
}

type shell struct {
	t           *testing.T
	dir         string
	input       io.Writer
	done        *bufio.Reader // has a line for each command that has ended
	apiPort     int
	fingerprint string // the last one printed, which a user would copy into the next command
}

// startShell starts a shell, which is killed with all its children when the test ends.
func startShell(t *testing.T, inCheckout bool) *shell {
	sh := &shell{t: t, dir: t.TempDir()}
	sh.apiPort = sh.ports(2)
	ctx, kill := context.WithTimeout(context.Background(), 10*testTimeout) // some commands compile
	cmd := exec.CommandContext(ctx, "sh")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if cmd.Dir = sh.dir; inCheckout {
		cmd.Dir = checkout
	}
	cmd.Env = append(cmd.Environ(), "TMPDIR="+sh.dir, "GOBIN="+sh.dir, "BCRB_HOME="+sh.dir, "BCRB_URL=", "no_proxy=*",
		"GOFLAGS="+os.Getenv("GOFLAGS")+" -ldflags=-s") // stripped binaries link faster
	var err error
	sh.input, err = cmd.StdinPipe()
	noError(t, err)
	done, err := cmd.StdoutPipe()
	noError(t, err)
	sh.done = bufio.NewReader(done)
	noError(t, cmd.Start())
	t.Cleanup(func() {
		kill()
		_, _ = io.Copy(io.Discard, done) // ends when the children, which have it as descriptor 3, are gone
		_ = cmd.Wait()                   // the shell was killed, so Wait always fails
	})
	fmt.Fprintln(sh.input, "exec 3>&1")
	return sh
}

func (sh *shell) ports(count int) int {
	first, err := freePorts(count)
	noError(sh.t, err)
	return first
}

const fingerprintPattern = `(?:[0-9a-f]{4}-){7}[0-9a-f]{4}`

// adapt moves a command to free ports on loopback, and gives it this session's fingerprint.
func (sh *shell) adapt(command string) string {
	command = regexp.MustCompile(`--addr \S+|bcrb-node testnet`).ReplaceAllStringFunc(command, func(part string) string {
		if part == "bcrb-node testnet" {
			return fmt.Sprint(part, " --base-port ", sh.ports(4))
		}
		return fmt.Sprint("--addr /ip4/127.0.0.1/tcp/", sh.ports(1))
	})
	command = regexp.MustCompile(fingerprintPattern).ReplaceAllString(command, sh.fingerprint)
	return strings.NewReplacer(":8470", fmt.Sprint(":", sh.apiPort), ":8471", fmt.Sprint(":", sh.apiPort+1)).Replace(command)
}

// expect runs a command, as the member if there is one, and fails the test unless it prints want.
func (sh *shell) expect(member, command, want string) {
	script, output := sh.adapt(command), filepath.Join(sh.t.TempDir(), "output")
	keepsRunning := strings.HasPrefix(command, "bcrb-node run") && !strings.Contains(command, "&")
	onlyLooks := regexp.MustCompile(`^bcrb-node status|^cat \S+$|--no-follow`).MatchString(command)
	if keepsRunning {
		script += " & echo $! > " + member + ".pid"
	}
	if member != "" {
		script = fmt.Sprintf("export BCRB_HOME=%s; %s", shellQuote(filepath.Join(sh.dir, member, ".bcrb")), script)
	}
	var got []byte
	started := false
	eventually(func() bool {
		if !started || onlyLooks {
			started = true
			fmt.Fprintf(sh.input, "{ %s\n} > %s 2>&1 < /dev/null; echo\n", script, shellQuote(output))
			_, err := sh.done.ReadString('\n')
			noError(sh.t, err)
		}
		got, _ = os.ReadFile(output)
		return outputMatches(string(got), want) || !keepsRunning && !onlyLooks
	})
	if !outputMatches(string(got), want) {
		sh.t.Fatalf("%s$ %s\n%s\nbut the manual shows:\n%s", member, command, got, want)
	}
	if all := captures("("+fingerprintPattern+")", string(got)); len(all) > 0 {
		sh.fingerprint = all[len(all)-1]
	}
}

// varying matches the parts of an output that differ from run to run.
var varying = regexp.MustCompile(strings.Join([]string{
	fingerprintPattern,
	`12D3KooW\w*`,                      // a peer ID
	`/(ip4|dns4)/[^/]+/tcp/\d+`,        // an address
	`\d{4}[-/]\d\d[-/]\d\d[T ][\d:.]+`, // a time
	`[\d.]+ KiB`,                       // a store's size
	`\S*/\.bcrb`,                       // a home
}, "|"))

func outputMatches(got, want string) bool {
	gap := ""
	if strings.Contains("\n"+want, "\n…\n") {
		gap = `(.*\n)*`
	}
	pattern := "^" + gap
	for line := range strings.Lines(normalize(want)) {
		if line != "…\n" {
			pattern += strings.ReplaceAll(regexp.QuoteMeta(line), "…", ".*") + gap
		}
	}
	return regexp.MustCompile(pattern + "$").MatchString(normalize(got))
}

// normalize hides what varies, and the widths of columns. It also moves the lines of standard
// error to the end, because a command writes those in the background.
func normalize(output string) string {
	var results, notes string
	for line := range strings.Lines(varying.ReplaceAllString(output, "#")) {
		words := strings.Join(strings.Fields(line), " ") + "\n"
		switch {
		case strings.HasPrefix(line, "sh: ") && strings.Contains(line, "Killed"): // as bash reports a job
		case strings.HasPrefix(line, "bcrb-node: ") || strings.HasPrefix(line, "  "):
			notes += words
		default:
			results += words
		}
	}
	return results + notes
}
