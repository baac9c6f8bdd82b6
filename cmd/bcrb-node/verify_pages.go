package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

var chainField, proofField = regexp.MustCompile(`"chain"\s*:`), regexp.MustCompile(`"proof"\s*:`)

// isSavedStream tells a saved stream from a proof by its first line that is not blank. again yields the whole
// input, including what isSavedStream has read. A file gains nothing by posing as the other kind, since each kind
// refuses the fields of the other.
func isSavedStream(input io.Reader) (_ bool, again io.Reader, _ error) {
	var head bytes.Buffer
	lines := scanPages(io.TeeReader(input, &head))
	for lines.Scan() && len(bytes.TrimSpace(lines.Bytes())) == 0 && head.Len() < msgstream.MaxEncodedPage {
	}
	return chainField.Match(lines.Bytes()) && !proofField.Match(lines.Bytes()), io.MultiReader(&head, input), lines.Err()
}

func scanPages(input io.Reader) *bufio.Scanner {
	lines := bufio.NewScanner(input)
	lines.Buffer(nil, msgstream.MaxEncodedPage)
	return lines
}

// verifyPages checks a saved stream, which has a page on each line, and prints its messages as tail does.
func verifyPages(cmd *cobra.Command, trust proof.Trust, q proof.Query, input io.Reader, asJSON bool) error {
	verifier, err := proof.NewVerifier(trust, q)
	if err != nil {
		return usageErrorf("--topic: %w", err)
	}
	out := newPrinter(cmd, (&tailFlags{json: asJSON}).format())
	defer out.progress.clear()
	var start node.Cursor // as the file claims it
	var ordered uint64    // how many of the messages have a proven index
	isSigned, lines := false, scanPages(input)
	for number := 1; lines.Scan(); number++ {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 { // such a line kept the stream's connection alive
			continue
		}
		var page proof.Page
		if err := page.UnmarshalJSON(lines.Bytes()); err != nil {
			return fmt.Errorf("not proven from line %d on: the page is damaged or cut short: %w", number, err)
		}
		if start == nil {
			start = page.Start
		}
		messages, err := verifier.Verify(page)
		if err != nil {
			return fmt.Errorf("not proven from line %d on: %w", number, explainGap(err, q, start))
		}
		isSigned = isSigned || page.Statement != ""
		for _, m := range messages {
			out.add(msgstream.NodeMessage(m))
			if m.GroupIndex != 0 {
				ordered++
			}
		}
		if err := out.flush(); err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("reading the stream: %w", err)
	}
	if !isSigned {
		return errors.New("not proven: the stream has no signed page")
	}
	out.progress.clear()
	warnOfChain(cmd, verifier.Chain())
	// Nothing shows whether whole pages were cut off the end, so say how far the stream goes.
	notef(cmd, "proven: %s, up to the cursor '%s'; %s",
		display.Count(out.count, "message"), node.Cursor(verifier.Cursor()), describeProvenOrder(ordered, out.count))
	return nil
}

// describeProvenOrder says how far the order of some messages is proven, given how many lie in ordered epochs.
func describeProvenOrder(ordered, all uint64) string {
	const unproven = "the indexes and the order between senders are only the file's word"
	switch ordered {
	case 0:
		return unproven
	case all:
		return "their indexes are proven too"
	}
	return fmt.Sprintf("for the %d of them from causal epochs, %s", all-ordered, unproven)
}

// explainGap adds the flag that may help, if err says that messages are missing.
func explainGap(err error, q proof.Query, start node.Cursor) error {
	if errors.Is(err, proof.ErrGap) && len(q.Topics) == 0 {
		err = fmt.Errorf("%w; if the stream was saved with --topic, give the same here", err)
	}
	if errors.Is(err, proof.ErrGap) && q.After == nil && len(start) > 0 {
		err = fmt.Errorf("%w; the file says that it starts later than the history, and to check only the messages from there on, give --after '%s'", err, start)
	}
	return err
}
