//go:build unix

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// checkCommands uses the commands of both versions on one member's node. Their tails
// follow it all the time.
func (s *soak) checkCommands(ctx context.Context, m *member) error {
	var fields [][]string
	for _, binary := range s.binaries() {
		if err := s.publishWith(ctx, binary, m); err != nil {
			return err
		}
		out, err := rig.Output(m.Command(ctx, binary, "status", "--json", "--wait", rig.Patience.String()))
		if err != nil {
			return err
		}
		names, err := statusFields(out)
		if err != nil {
			return fmt.Errorf("status of %s: %w", binary, err)
		}
		fields = append(fields, names)
	}
	return checkKept("status --json", fields[0], fields[1])
}

func (s *soak) publishWith(ctx context.Context, binary string, m *member) error {
	const count = 3
	attempt, lines := s.ledger.Attempt(m.number, count, 40)
	cmd := m.Command(ctx, binary, "publish", "--lines", "--wait")
	cmd.Stdin = bytes.NewReader(bytes.Join(lines, []byte("\n")))
	out, err := rig.Output(cmd)
	if err != nil {
		return err
	}
	last, err := strconv.ParseUint(strings.TrimSpace(out), 10, 64)
	if err != nil || last < count {
		return fmt.Errorf("%v printed %q in place of the last seq", cmd, out)
	}
	attempt.Accepted(last - count + 1)
	return nil
}

// statusFields names the fields of a status and of the node's own entry in it, since
// those of other members come and go with their links.
func statusFields(text string) (names []string, err error) {
	var top map[string]json.RawMessage
	if err := json.Unmarshal([]byte(text), &top); err != nil {
		return nil, err
	}
	var members []map[string]json.RawMessage
	if err := json.Unmarshal(top["members"], &members); err != nil {
		return nil, err
	}
	for name := range top {
		names = append(names, name)
	}
	for _, member := range members {
		if string(member["self"]) == "true" {
			for name := range member {
				names = append(names, "members."+name)
			}
		}
	}
	return names, nil
}

var (
	offeredCommand = regexp.MustCompile(`(?m)^([a-z]+)\t`)
	offeredFlag    = regexp.MustCompile(`(?m)^(--?[a-z-]+)\t`)
)

// checkFlags compares what the two versions offer to a shell's completion.
func (s *soak) checkFlags(ctx context.Context) error {
	commands, err := s.compareOffers(ctx, offeredCommand, "")
	if err != nil {
		return err
	}
	for _, command := range slices.DeleteFunc(commands, func(c string) bool { return c == "help" }) {
		if _, err := s.compareOffers(ctx, offeredFlag, command, "-"); err != nil {
			return err
		}
	}
	return nil
}

// compareOffers returns the release's completions of args, if the new binary has them all.
func (s *soak) compareOffers(ctx context.Context, offer *regexp.Regexp, args ...string) ([]string, error) {
	var offers [2][]string
	for i, binary := range s.binaries() {
		out, err := rig.Output(exec.CommandContext(ctx, binary, append([]string{"__complete"}, args...)...))
		if err != nil {
			return nil, err
		}
		for _, match := range offer.FindAllStringSubmatch(out, -1) {
			offers[i] = append(offers[i], match[1])
		}
	}
	return offers[0], checkKept("bcrb-node "+args[0], offers[0], offers[1])
}

func checkKept(what string, released, now []string) error {
	if len(released) == 0 {
		return fmt.Errorf("found nothing to compare in the release's %s", what)
	}
	for _, name := range released {
		if !slices.Contains(now, name) {
			return fmt.Errorf("%s has lost %s", what, name)
		}
	}
	return nil
}
