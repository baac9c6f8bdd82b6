//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// checkCommands runs publish and status of both versions on the member's node. Both versions' tails follow
// the node all the time anyway.
func (m *member) checkCommands() {
	ctx, cancel := withTimeout(m.g.ctx)
	defer cancel()
	var fields [2][]string
	for i, binary := range m.g.binaries() {
		const count = 3
		attempt, lines := m.g.auditor.Attempt(m.number, count, 40)
		publish := m.Command(ctx, binary, "publish", "--lines", "--wait")
		publish.Stdin = bytes.NewReader(bytes.Join(lines, []byte("\n")))
		last := parseSeq(must(output(publish)))
		if last < count {
			failf("%v printed %d in place of the last seq", publish, last)
		}
		attempt.Accepted(last - count + 1)
		fields[i] = statusFields(must(output(m.Command(ctx, binary, "status", "--json", "--wait", rig.Timeout.String()))))
	}
	checkKept("status --json", fields[0], fields[1])
}

// statusFields returns the field names of a status, and of the node's own entry among its members. It ignores
// the other members' entries, whose fields come and go with their links.
func statusFields(text string) []string {
	var top map[string]json.RawMessage
	check(json.Unmarshal([]byte(text), &top))
	var members []map[string]json.RawMessage
	check(json.Unmarshal(top["members"], &members))
	names := slices.Collect(maps.Keys(top))
	for _, member := range members {
		if string(member["self"]) == "true" {
			for name := range member {
				names = append(names, "members."+name)
			}
		}
	}
	return names
}

var (
	offeredCommand = regexp.MustCompile(`(?m)^([a-z]+)\t`)
	offeredFlag    = regexp.MustCompile(`(?m)^(--?[a-z-]+)\t`)
)

// checkFlags checks that this build has every command and flag of the release. It gets the lists from shell
// completion.
func (g *group) checkFlags() {
	for _, name := range g.compareOffers(offeredCommand, "") {
		if name != "help" {
			g.compareOffers(offeredFlag, name, "-")
		}
	}
}

// compareOffers asks the earlier release and this build for their shell completions of args. It fails if this
// build lacks one that the release offers, and returns the release's completions.
func (g *group) compareOffers(offer *regexp.Regexp, args ...string) []string {
	var offers [2][]string
	for i, binary := range g.binaries() {
		out := must(output(command(g.ctx, binary, append([]string{"__complete"}, args...)...)))
		for _, match := range offer.FindAllStringSubmatch(out, -1) {
			offers[i] = append(offers[i], match[1])
		}
	}
	checkKept("bcrb-node "+args[0], offers[0], offers[1])
	return offers[0]
}

func checkKept(what string, released, now []string) {
	if len(released) == 0 {
		failf("found nothing to compare in the release's %s", what)
	}
	for _, name := range released {
		if !slices.Contains(now, name) {
			failf("%s has lost %s", what, name)
		}
	}
}

// checkOldNode uses the new commands to ask the release's node for features that it lacks. Each must be
// refused, because silently ignoring a topic, key or cursor would look like success.
func (m *member) checkOldNode() {
	const advice = "a release without topics"
	m.publishInVain(advice, "--topic=rig")
	m.publishInVain(advice, "--id=rig")
	m.refuses(advice, "tail", "--no-follow", "--topic=rig")
	m.refuses(advice, "tail", "--no-follow", "--after="+m.id.String()+":1")
}

// checkOldGroup checks an upgraded node whose group still has protocol version 1.
func (m *member) checkOldGroup() {
	m.publishInVain("bcrb-node change", "--topic=rig")
	if got := m.roundTrip(""); !got.Time.IsZero() {
		failf("a message of protocol version 1 has the time %v", got.Time)
	}
}

// checkNewGroup checks a node whose epoch has topics and times. A message's time may be off by up to a minute,
// in case the clock is being set.
func (m *member) checkNewGroup() {
	began := time.Now()
	if got := m.roundTrip("rig/upgraded"); got.Time.Before(began.Add(-time.Minute)) || time.Until(got.Time) > time.Minute {
		failf("a message sent at %v has the time %v", began, got.Time)
	}
}

func (m *member) publishInVain(advice, flag string) {
	attempt, payloads := m.g.auditor.Attempt(m.number, 1, 40)
	attempt.Refused()
	m.refuses(advice, "publish", flag, string(payloads[0]))
}

// roundTrip publishes one message twice with one key, and reads it back by a cursor.
func (m *member) roundTrip(topic string) (got line) {
	attempt, payloads := m.g.auditor.Attempt(m.number, 1, 40)
	text := string(payloads[0])
	args := []string{"--wait", "--topic", topic, "--id", strings.TrimSpace(text), text}
	seq := parseSeq(m.run("publish", args...))
	if again := parseSeq(m.run("publish", args...)); again != seq {
		failf("one key gave the seqs %d and %d", seq, again)
	}
	attempt.Accepted(seq)

	cursor := fmt.Sprint(m.id, ":", seq-1)
	for _, other := range without(m.g.members, m) {
		cursor += fmt.Sprint(",", other.id, ":", uint64(1)<<40) // a seq beyond all that the other member will send
	}
	check(json.Unmarshal([]byte(m.run("tail", "--json", "--count", "1", "--topic", topic, "--after", cursor)), &got))
	if got.Text != text || got.Topic != topic {
		failf("sent %q on the topic %q, and read %+v", text, topic, got)
	}
	return got
}

func parseSeq(text string) uint64 { return must(strconv.ParseUint(text, 10, 64)) }

// checkCannotProve checks an upgraded node while at most f members can sign.
func (m *member) checkCannotProve() {
	m.refuses("too old a release to sign", "proof", m.Name, "1")
	m.g.await(rig.Is("saying why it cannot prove", func(s node.Status) bool {
		return slices.ContainsFunc(s.Notes, func(note string) bool { return strings.Contains(note, "is too old; upgrade them") })
	}), m)
	note("%s cannot prove yet, and both proof and status say who must upgrade", m.Name)
}

// checkProof has the member prove a message from before the upgrade, to someone who knows only the first epoch.
// first is a founder's status in that epoch.
func (m *member) checkProof(first node.Status) {
	file := filepath.Join(m.g.dir, "proof.json")
	check(os.WriteFile(file, []byte(m.run("proof", first.Name, "1")), 0o600))
	must(output(command(m.g.ctx, *binary, "verify", "--trust", first.Fingerprint, file)))
	note("%s proves the first message of %s in epoch %d", m.Name, first.Name, m.g.epoch)
}
