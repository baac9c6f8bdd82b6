package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/follow"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// verifyInput checks a saved stream or a proof, whichever the input is.
func verifyInput(cmd *cobra.Command, trust proof.Trust, topics []string, input io.Reader, asJSON bool) error {
	in := bufio.NewReader(input)
	// A stream may begin with a few empty lines, which kept its connection alive.
	head, err := interruptible(cmd.Context(), func() ([]byte, error) { return in.Peek(64) })
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return err
	case bytes.HasPrefix(bytes.TrimSpace(head), []byte(msgstream.JSONPagePrefix)):
		_, err = interruptible(cmd.Context(), func() (struct{}, error) { return struct{}{}, verifyPages(cmd, trust, topics, in, asJSON) })
		return err
	case len(topics) > 0:
		return usageErrorf("--topic is for a saved stream, and this file is none")
	}
	return verifyProof(cmd, trust, in, asJSON)
}

// verifyPages checks a saved stream, which has a page on each line, and prints its messages as tail does.
func verifyPages(cmd *cobra.Command, trust proof.Trust, topics []string, input io.Reader, asJSON bool) error {
	verifier, err := proof.NewVerifier(trust, proof.Query{BelieveStart: true, Topics: topics})
	if err != nil {
		return usageErrorf("--topic: %w", err)
	}
	out := newPrinter(cmd, (&tailFlags{json: asJSON}).format())
	defer out.progress.clear()
	lines := bufio.NewScanner(input)
	lines.Buffer(nil, msgstream.MaxEncodedPage)
	for number := 1; lines.Scan(); number++ {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		messages, err := verifyLine(cmd, verifier, lines.Bytes())
		if errors.Is(err, proof.ErrGap) && len(topics) == 0 {
			err = fmt.Errorf("%w; if the stream was saved with --topic, give the same here", err)
		}
		if err != nil {
			return fmt.Errorf("not proven from line %d on: %w", number, err)
		}
		for _, m := range messages {
			out.add(msgstream.NodeMessage(m))
		}
		if err := out.flush(); err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("reading the stream: %w", err)
	}
	out.progress.clear()
	warnOfChain(cmd, verifier.Chain())
	// Nothing shows whether whole pages were cut off the end, so say how far the stream goes.
	notef(cmd, "proven: %s, up to the cursor '%s'", display.Count(out.count, "message"), node.Cursor(verifier.Cursor()))
	return nil
}

func verifyLine(cmd *cobra.Command, verifier *proof.Verifier, line []byte) ([]proof.Message, error) {
	var page proof.Page
	if !bytes.HasPrefix(line, []byte(msgstream.JSONPagePrefix)) {
		return nil, fmt.Errorf("%.200q is not a page", line)
	} else if err := json.Unmarshal(line, &page); err != nil {
		return nil, fmt.Errorf("the page is damaged or cut short: %w", err)
	}
	isFirst := verifier.Cursor() == nil
	messages, err := verifier.Verify(page)
	if err == nil && isFirst && follow.Skipped(page.Start) > 0 {
		noteUnprovenStart(cmd, "the file", page.Start)
	}
	return messages, err
}
