package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

func newVerifyCommand() *cobra.Command {
	var asJSON bool
	var after string
	var query proof.Query
	cmd := &cobra.Command{
		Use:   "verify --trust FINGERPRINT FILE",
		Short: "Check a proof or a saved stream, with no node and no network",
		Long: `Check a proof, and print its message and who vouches for it. FILE may be - for
standard input. It needs no home and no network, and exits 1 if the proof does
not hold. Get the fingerprint from someone you trust, and never from the proof.

FILE may also be a stream that tail --pages has saved. Its messages are then
printed as tail prints them, as far as they are proven. The stream must begin
with the group's first message, or at the cursor in --after. Unless the group has
a total order, the indexes and the order between senders are only the file's word.`,
		Example: `  bcrb-node verify --trust 22c6-82a2-7b1e-1c51-191b-00cc-0abc-ca3d proof.json
  bcrb-node verify --trust group.toml --json - < proof.json`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usageErrorf("give one file to verify, or - for standard input")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			trust, err := readTrust(cmd)
			if err != nil {
				return err
			}
			if trust == (proof.Trust{}) {
				return usageErrorf("give --trust with the group's fingerprint, its ID or its group file")
			}
			if cmd.Flags().Changed("after") {
				if query.Group, query.After, err = node.ParseGroupCursor(after); err != nil {
					return usageErrorf("--after: %w", err)
				}
			}
			input, err := openInput(cmd, args[0])
			if err != nil {
				return err
			}
			defer input.Close()
			_, err = interruptible(cmd.Context(), func() (struct{}, error) { return struct{}{}, verifyInput(cmd, trust, query, input, asJSON) })
			return err
		},
	}
	addTrustFlag(cmd, "trust the epoch with this `FINGERPRINT`, epoch ID or group file")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the result as JSON")
	cmd.Flags().StringVar(&after, "after", "", "for a saved stream: check and print only what is beyond `CURSOR`")
	cmd.Flags().StringArrayVar(&query.Topics, "topic", nil, "for a saved stream: print only `TOPIC`, as tail does; may be repeated")
	return cmd
}

// openInput opens a file, or standard input for "-".
func openInput(cmd *cobra.Command, path string) (io.ReadCloser, error) {
	if path == "-" {
		if isTerminal(cmd.InOrStdin()) {
			notef(cmd, "paste the proof, then end the input (Ctrl-D)")
		}
		return io.NopCloser(cmd.InOrStdin()), nil
	}
	// Opening blocks if the file is a named pipe.
	return interruptible(cmd.Context(), func() (io.ReadCloser, error) { return os.Open(path) })
}

// verifyInput checks a saved stream or a proof, whichever the input is.
func verifyInput(cmd *cobra.Command, trust proof.Trust, q proof.Query, input io.Reader, asJSON bool) error {
	// Windows PowerShell saves a command's output as UTF-16.
	isStream, input, err := isSavedStream(transform.NewReader(input, unicode.BOMOverride(transform.Nop)))
	switch {
	case err != nil:
		return fmt.Errorf("reading the file: %w", err)
	case isStream:
		return verifyPages(cmd, trust, q, input, asJSON)
	case len(q.Topics) > 0 || q.After != nil:
		return usageErrorf("--after and --topic are for a saved stream, and this file is none")
	}
	return verifyProof(cmd, trust, input, asJSON)
}

func verifyProof(cmd *cobra.Command, trust proof.Trust, input io.Reader, asJSON bool) error {
	file, err := io.ReadAll(io.LimitReader(input, proof.MaxFileSize+1))
	if err != nil {
		return err
	}
	p, err := proof.Parse(file)
	if err != nil {
		return err
	}
	result, err := p.Verify(trust)
	if err != nil {
		return fmt.Errorf("not proven: %w", err)
	}
	warnOfChain(cmd, result.Chain)
	format := provenText
	if asJSON {
		format = provenJSON
	}
	_, err = io.WriteString(cmd.OutOrStdout(), format(p.Message, result))
	return err
}

// provenText puts the payload last and on one line, so that it cannot pass for any other part of the output.
func provenText(m proof.Message, r proof.Result) string {
	var text strings.Builder
	row := func(label, format string, args ...any) {
		fmt.Fprintf(&text, "%-9s%s\n", label, display.Escape(fmt.Sprintf(format, args...)))
	}
	trusted := r.Chain[0]
	row("proven", "by %s, of the %s of epoch %d (%s)", display.List(signerNames(r)),
		display.Count(uint64(len(r.Epoch.Members())), "member"), r.Epoch.Number(), r.Epoch.ID().Fingerprint())
	row("trusted", "epoch %d (%s) of the group %s", trusted.Number(), trusted.ID().Fingerprint(), trusted.Name())
	row("sender", "%s (%s)", m.Name, m.Sender)
	row("seq", "%d", m.Seq)
	if m.GroupIndex != 0 {
		row("index", "%d", m.GroupIndex)
	}
	if m.Topic != "" {
		row("topic", "%s", m.Topic)
	}
	if !m.Time.IsZero() {
		row("time", "%s, by the sender's own clock", m.Time.Format(time.RFC3339Nano))
	}
	row("message", "%s", m.Data)
	return text.String()
}

func provenJSON(m proof.Message, r proof.Result) string {
	line, _ := json.Marshal(struct { // strings and integers cannot fail
		Message   proof.Message `json:"message"`
		LastingID string        `json:"lasting_id"`
		Epoch     uint64        `json:"epoch"`
		GroupID   string        `json:"group_id"`
		Signers   []string      `json:"signers"`
	}{m, r.Epoch.FirstID().String(), r.Epoch.Number(), r.Epoch.ID().String(), signerNames(r)})
	// JSON lets a string hold some characters that a terminal acts on. display.Escape turns them into valid JSON
	// escapes, except for DEL, which is therefore replaced first.
	return display.Escape(strings.ReplaceAll(string(line), "\x7f", `\u007f`)) + "\n"
}

func signerNames(r proof.Result) (names []string) {
	for _, m := range r.Signers {
		names = append(names, m.Name)
	}
	return names
}
