package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

func (f *tailFlags) run(cmd *cobra.Command) error {
	query, err := f.query(cmd)
	if err != nil {
		return err
	}
	targets, err := findTargets(cmd)
	if err != nil {
		return err
	}
	t, counted := targets[0], cmd.Flags().Changed("count")
	if counted && f.count == 0 {
		return t.explain(t.reach(cmd.Context()))
	}
	ctx := untilPipeCloses(cmd.Context(), cmd.OutOrStdout())
	_, err = interruptible(ctx, func() (struct{}, error) {
		if cmd.Flags().Changed("trust") {
			return struct{}{}, f.printVerified(ctx, cmd, targets, query)
		}
		return struct{}{}, f.print(ctx, cmd, t, query)
	})
	switch {
	case err == nil:
		return nil
	case cmd.Context().Err() != nil && (counted || f.noFollow):
		return errInterrupted // a script must not take the output for complete
	case ctx.Err() != nil:
		return nil
	case errors.Is(err, node.ErrPruned) && query.After != nil:
		return fmt.Errorf("%w; try a member that keeps more, or leave out --after to start at the oldest message kept", err)
	case errors.Is(err, node.ErrPruned) && (f.from != 0 || !cmd.Flags().Changed("trust")):
		return fmt.Errorf("%w; leave out --from to start at the oldest message kept", err)
	}
	return t.explain(err)
}

func (f *tailFlags) print(ctx context.Context, cmd *cobra.Command, t target, query node.Query) error {
	out := newPrinter(cmd, f.format())
	defer out.progress.clear()
	if f.checkpoints {
		lines := msgstream.JSONEncoder{GroupCursors: f.groupCursors || query.Group != ""}
		query.Checkpoint = func(p node.Place) error {
			out.buf = lines.AppendCheckpoint(out.buf, p)
			return out.flush()
		}
	}
	opts := client.ReadOptions{Limit: f.count}
	if f.from <= 1 { // with a start index, warnPastTheEnd gives the warning instead
		opts.OnWarning = func(text string) { notef(cmd, "warning: %s", text) }
	}
	opts.OnFailure = func(cause string) { noteFailure(cmd, cause) }
	opts.OnCopying = func(oldest uint64) {
		notef(cmd, "the node is still copying history from the other members, newest first; waiting for it, "+
			"or give --from %d to start with what is here", oldest)
	}
	opts.OnPruned = func(count uint64) { notePruned(cmd, count) }
	if query.Follow {
		defer noteLeaving(ctx, cmd, t.client)()
	}
	lost := false
	opts.OnLink = func(up bool) {
		out.progress.clear()
		if up && out.count == 0 {
			f.warnPastTheEnd(ctx, cmd, t.client)
		}
		if !up && t.isRemote() {
			notef(cmd, "the node does not answer; waiting for it to return")
		} else if !up {
			notef(cmd, "the node has stopped; waiting for it to return")
		} else if lost {
			notef(cmd, "the node is back")
		}
		lost = !up
	}
	for chunk, err := range t.client.ReadChunks(ctx, query, opts) {
		if err != nil {
			return err
		}
		for _, m := range chunk {
			out.add(m)
		}
		if err := out.flush(); err != nil {
			return err
		}
	}
	return nil
}

// warnPastTheEnd warns if --from is past the end of the history. That is not an error, because the user may
// mean to wait for that index. warnPastTheEnd learns where the history ends from the node's status, and not
// from the stream's header, because only the status gives that in every release of the node.
func (f *tailFlags) warnPastTheEnd(ctx context.Context, cmd *cobra.Command, c *client.Client) {
	if f.from <= 1 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	status, err := c.Status(ctx)
	warning := msgstream.PastTheEnd(f.from, status.Delivered)
	if err != nil || warning == "" {
		return
	}
	if !f.noFollow {
		warning += "; waiting for it, and skipping all before it"
	}
	notef(cmd, "--from: %s (each node has its own indexes)", warning)
}

// noteLeaving watches the node until stop is called, and prints a note if the member has been removed from the
// group. It does so only for a node of an earlier release, which it recognizes by a status without a lasting
// ID. A newer node needs no note, because it ends the stream with an error.
func noteLeaving(ctx context.Context, cmd *cobra.Command, c *client.Client) (stop func()) {
	told := false
	return watchStatus(ctx, c, func(_ context.Context, status node.Status) {
		if status.Left && status.LastingID == "" && !told {
			notef(cmd, "this member has left the group, so its history ends at index %d", status.Delivered)
		}
		told = status.Left
	})
}

// notePruned warns that the output does not start at the beginning of the history.
func notePruned(cmd *cobra.Command, count uint64) {
	notef(cmd, "the history is not whole: this node lacks %s before index %d, pruned or never copied",
		display.Count(count, "message"), count+1)
}

func noteFailure(cmd *cobra.Command, cause string) {
	notef(cmd, "the node stopped: %s", cause)
}

func (f *tailFlags) format() messageFormat {
	switch {
	case f.json:
		return (&msgstream.JSONEncoder{Base64: f.base64}).Append
	case f.raw:
		return func(dst []byte, m node.Message) []byte { return append(append(dst, m.Data...), '\n') }
	}
	return appendTextLine
}

// messageFormat appends a message's line.
type messageFormat func(dst []byte, m node.Message) []byte

func appendTextLine(dst []byte, m node.Message) []byte {
	dst = append(strconv.AppendUint(dst, m.Index, 10), ' ')
	dst = append(append(dst, m.Name...), ": "...)
	return append(display.AppendEscaped(dst, m.Data), '\n')
}

// printer writes whole lines to standard output, many at a time.
type printer struct {
	w        io.Writer
	format   messageFormat
	progress *progress
	buf      []byte
	count    uint64
}

func newPrinter(cmd *cobra.Command, format messageFormat) *printer {
	p := &printer{w: cmd.OutOrStdout(), format: format, progress: &progress{}}
	if f := fileOf(p.w); f != nil {
		p.w = f // bypass resultOutput, which copies every write; the callers use interruptible themselves
	}
	// Show progress only if the output is a regular file. Output to a terminal or a pipe may appear on the
	// same screen as the progress line.
	if _, ok := fileOfType(p.w, 0); ok {
		p.progress = newProgress(cmd.ErrOrStderr())
	}
	return p
}

func (p *printer) add(m node.Message) {
	p.buf = p.format(p.buf, m)
	p.count++
}

func (p *printer) flush() error {
	_, err := p.w.Write(p.buf)
	p.buf = p.buf[:0]
	if p.progress.due() {
		p.progress.show("%s written", display.Count(p.count, "message"))
	}
	return err
}

// untilPipeCloses returns a context that is also cancelled when w is a pipe and loses its reader. So "tail |
// head" ends without waiting for one more message. The goroutine that watches the pipe cannot be stopped, and
// runs until the process exits.
func untilPipeCloses(ctx context.Context, w io.Writer) context.Context {
	pipe, ok := fileOfType(w, fs.ModeNamedPipe)
	if !ok {
		return ctx
	}
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		if awaitClosedPipe(pipe) {
			cancel(errClosedPipe)
		}
	}()
	return ctx
}

// fileOfType returns the file behind w, and whether the type bits of that file's mode equal kind. To ask for a
// regular file, which has no type bits, pass 0.
func fileOfType(w io.Writer, kind fs.FileMode) (*os.File, bool) {
	f := fileOf(w)
	if f == nil {
		return nil, false
	}
	info, err := f.Stat()
	return f, err == nil && info.Mode().Type() == kind
}
