package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/follow"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

// printVerified is tail with --trust.
func (f *tailFlags) printVerified(ctx context.Context, cmd *cobra.Command, targets []target, query node.Query) error {
	out := newPrinter(cmd, f.format())
	defer out.progress.clear()
	var place node.Place // the last checkpoint
	lines := msgstream.JSONEncoder{GroupCursors: f.groupCursors || query.Group != ""}
	query.Checkpoint = func(p node.Place) error {
		if place = p; f.checkpoints {
			out.buf = lines.AppendCheckpoint(out.buf, p)
		}
		return out.flush()
	}
	evidence := msgstream.JSONPages(&msgstream.JSONEncoder{Base64: f.base64})
	for page, err := range f.newVerifyingReader(cmd, targets, query.Follow).Pages(ctx, query) {
		if err != nil {
			return err
		}
		if f.pages {
			out.buf, out.count = evidence.AppendPage(out.buf, page.Evidence), out.count+uint64(len(page.Messages))
			page.Messages = nil
		}
		isLast := f.count != 0 && out.count+uint64(len(page.Messages)) >= f.count
		if isLast && !f.pages {
			page.Messages = page.Messages[:f.count-out.count]
		}
		for _, m := range page.Messages {
			out.add(msgstream.NodeMessage(m))
		}
		// --count may end the output within a page. Make the checkpoint here, because the reader's own would also
		// cover the messages of the page that were not printed.
		if isLast {
			for _, m := range page.Messages {
				place.Cursor.Advance(msgstream.NodeMessage(m))
			}
			return query.Checkpoint(place)
		}
		if err := out.flush(); err != nil {
			return err
		}
	}
	return nil
}

func (f *tailFlags) newVerifyingReader(cmd *cobra.Command, targets []target, follows bool) *client.VerifyingReader {
	var sources []node.Source
	for _, t := range targets {
		sources = append(sources, t.client)
	}
	opts := client.VerifyOptions{
		OnUnprovenStart: func(start node.Cursor) { noteUnprovenStart(cmd, "the source", start) },
		OnWarning:       func(text string) { notef(cmd, "warning: %s", text) },
	}
	// A source that is down fails again every few seconds, so print only what has changed.
	failures, reading := make([]string, len(sources)), 0
	opts.OnSource = func(source int, err error) {
		switch {
		case err == nil && (source != reading || failures[source] != ""):
			notef(cmd, "reading from %v", sources[source])
			reading, failures[source] = source, ""
		case err == nil, failures[source] == err.Error():
		case len(sources) == 1 && (!follows || !client.IsTemporary(err)): // the read ends with this error
		default:
			failures[source] = err.Error()
			notef(cmd, "%v: %v", sources[source], err)
		}
	}
	return client.NewVerifyingReader(f.trust, sources, opts)
}

func noteUnprovenStart(cmd *cobra.Command, whose string, start node.Cursor) {
	notef(cmd, "the start is only %s's word: it skips %s, and all from there on is proven",
		whose, display.Count(follow.Skipped(start), "message"))
}
