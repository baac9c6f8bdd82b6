package server

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// diagnosisTimeout limits the time spent on finding out why a request timed out.
const diagnosisTimeout = time.Second

// A timeoutError matches [context.DeadlineExceeded], and has a text that explains the timeout.
type timeoutError string

func (e timeoutError) Error() string { return string(e) }
func (timeoutError) Unwrap() error   { return context.DeadlineExceeded }

func (s *endpoint) explainUnsent(timeout string) error {
	_, obstacle := s.diagnose()
	return timeoutError(fmt.Sprintf("timed out after %s%s; nothing was sent", timeout, obstacle))
}

func (s *endpoint) explainUndelivered(seq uint64, timeout string) error {
	status, obstacle := s.diagnose()
	text := fmt.Sprintf("seq %d was not delivered within %s", seq, timeout)
	switch {
	case status == nil:
		return timeoutError(text + obstacle)
	case seq > status.Published && status.SinceEpoch > 0:
		return timeoutError(fmt.Sprintf("%s: this member's last seq is %d; if publishing returned seq %d before the member rejoined "+
			"or was added again, that message is lost, and its seq will be given out again", text, status.Published, seq))
	case seq > status.Published:
		return timeoutError(fmt.Sprintf("%s: this member has published only %s; give the seq that publishing returned",
			text, display.Count(status.Published, "message")))
	}
	return timeoutError(text + obstacle + "; it is accepted and still pending, so do not send it again")
}

// diagnose returns the node's status, or nil if that is not available in time. If it finds a reason why the
// node cannot deliver, it also returns that reason, in brackets and ready to be appended to an error's text.
func (s *endpoint) diagnose() (*node.Status, string) {
	n := s.nodeState.Load().node
	if n == nil {
		return nil, " (the node is starting)"
	}
	// Status waits for the node's engine, which may be the very thing that is stuck.
	answer := make(chan node.Status, 1)
	go func() { answer <- n.Status() }()
	select {
	case status := <-answer:
		return &status, lackOfQuorum(status)
	case <-time.After(diagnosisTimeout):
		return nil, " (the node is overloaded, or its disk is stuck)"
	}
}

func lackOfQuorum(status node.Status) string {
	var offline []string
	for _, m := range status.Members {
		if !m.Online {
			offline = append(offline, m.Name)
		}
	}
	if status.Ready || status.Left || len(offline) == 0 {
		return ""
	}
	slices.Sort(offline)
	return " (no quorum: waiting for " + display.List(offline) + ")"
}
