//go:build unix

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// topicsSince is the protocol version that brought topics and times. Keys and cursors came
// in the same release, and need only the node to have it.
const topicsSince = 2

// checkOldNode has the new commands ask for what the release's node lacks. Ignoring a topic,
// key or cursor would look like success, so each must be refused.
func (s *soak) checkOldNode(ctx context.Context, m *member) error {
	const advice = "a release without topics"
	for _, flag := range []string{"--topic", "--id"} {
		if err := s.publishInVain(ctx, m, advice, flag, "soak"); err != nil {
			return err
		}
	}
	for _, flag := range []string{"--topic=soak", "--after=" + m.id.String() + ":1"} {
		if err := s.expectRefusal(ctx, m, advice, "tail", "--no-follow", flag); err != nil {
			return err
		}
	}
	return nil
}

// checkOldGroup tries a new node in a group that has had no change since the release.
func (s *soak) checkOldGroup(ctx context.Context, m *member) error {
	if err := s.publishInVain(ctx, m, "bcrb-node change", "--topic", "soak"); err != nil {
		return err
	}
	got, err := s.roundTrip(ctx, m, "")
	if err == nil && !got.Time.IsZero() {
		err = fmt.Errorf("a message of protocol version 1 has the time %v", got.Time)
	}
	return err
}

// checkNewGroup tries a group whose epoch has topics.
func (s *soak) checkNewGroup(ctx context.Context, m *member) error {
	began := time.Now()
	got, err := s.roundTrip(ctx, m, "soak/upgraded")
	// The margin is for a clock that is being set.
	if err == nil && (got.Time.Before(began.Add(-time.Minute)) || time.Until(got.Time) > time.Minute) {
		err = fmt.Errorf("a message sent at %v has the time %v", began, got.Time)
	}
	return err
}

func (s *soak) publishInVain(ctx context.Context, m *member, advice string, flags ...string) error {
	attempt, payloads := s.ledger.Attempt(m.number, 1, 40)
	attempt.Refused()
	return s.expectRefusal(ctx, m, advice, "publish", append(flags, string(payloads[0]))...)
}

func (s *soak) expectRefusal(ctx context.Context, m *member, advice, name string, args ...string) error {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	cmd := m.Command(ctx, s.binary, name, args...)
	out, _ := cmd.CombinedOutput() // ProcessState tells how it ended
	if cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), advice) {
		return fmt.Errorf("%v should exit with 1 and say %q, but gave %v: %.500s", cmd, advice, cmd.ProcessState, out)
	}
	return nil
}

type envelopedLine struct {
	Text, Topic string
	Time        time.Time
}

// roundTrip publishes one message twice with one key, and reads it back by a cursor.
func (s *soak) roundTrip(ctx context.Context, m *member, topic string) (got envelopedLine, err error) {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	attempt, payloads := s.ledger.Attempt(m.number, 1, 40)
	text := string(payloads[0])
	var seqs [2]uint64
	for i := range seqs {
		out, err := rig.Output(m.Command(ctx, s.binary, "publish", "--wait", "--topic", topic, "--id", strings.TrimSpace(text), text))
		if err != nil {
			return got, err
		}
		if seqs[i], err = strconv.ParseUint(strings.TrimSpace(out), 10, 64); err != nil {
			return got, err
		}
	}
	if seqs[0] != seqs[1] {
		return got, fmt.Errorf("one key gave the seqs %v", seqs)
	}
	attempt.Accepted(seqs[0])

	cursor := fmt.Sprint(m.id, ":", seqs[0]-1)
	for _, other := range without(s.members, m) {
		cursor += fmt.Sprint(",", other.id, ":", uint64(1)<<40) // beyond all that they will send
	}
	out, err := rig.Output(m.Command(ctx, s.binary, "tail", "--json", "--count", "1", "--topic", topic, "--after", cursor))
	if err != nil {
		return got, err
	}
	if err := json.Unmarshal([]byte(out), &got); err != nil {
		return got, err
	}
	if got.Text != text || got.Topic != topic {
		return got, fmt.Errorf("sent %q on the topic %q, and read %s", text, topic, out)
	}
	return got, nil
}
