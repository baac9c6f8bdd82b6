//go:build unix

package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A line is a message as tail --json prints it.
type line struct {
	Index, Seq uint64
	Sender     peer.ID
	Text       string
}

// readTail runs a tail --json until it ends. It drops a line that a kill has cut short.
func readTail(tail *exec.Cmd, each func(line)) error {
	var complaint strings.Builder
	tail.Stderr = &complaint
	out, err := tail.StdoutPipe()
	if err != nil {
		return err
	}
	if err := tail.Start(); err != nil {
		return err
	}
	var malformed error
	for lines := bufio.NewReader(out); ; {
		text, err := lines.ReadBytes('\n')
		if err != nil {
			break
		}
		var l line
		if malformed = json.Unmarshal(text, &l); malformed != nil {
			_ = tail.Process.Kill() // it may have ended
			break
		}
		each(l)
	}
	if err := errors.Join(malformed, tail.Wait()); err != nil {
		return fmt.Errorf("%v: %w: %s", tail, err, complaint.String())
	}
	return nil
}
