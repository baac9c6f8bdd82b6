// Package logbridge connects libraries that log with slog to go-log.
package logbridge

import (
	"context"
	"fmt"
	"log/slog"

	logging "github.com/ipfs/go-log/v2"
)

// Handler is go-log's own, except that errors and other values keep their words.
// That one encodes them as JSON, which makes {} of most.
func Handler() slog.Handler { return spelling{logging.SlogHandler()} }

type spelling struct{ slog.Handler }

func (h spelling) Handle(ctx context.Context, r slog.Record) error {
	spelt := slog.NewRecord(r.Time, r.Level, r.Message, r.PC)
	for attr := range r.Attrs {
		attr = spell(attr)
		// go-libp2p at times logs a listener's orderly close as an error, for it makes a second
		// error with the words of the one that it tests for.
		if r.Message == "swarm listener accept error" && attr.Value.String() == "listener closed" {
			return nil
		}
		spelt.AddAttrs(attr)
	}
	return h.Handler.Handle(ctx, spelt)
}

func (h spelling) WithAttrs(attrs []slog.Attr) slog.Handler {
	return spelling{h.Handler.WithAttrs(spellAll(attrs))}
}

func (h spelling) WithGroup(name string) slog.Handler { return spelling{h.Handler.WithGroup(name)} }

func spellAll(attrs []slog.Attr) []slog.Attr {
	spelt := make([]slog.Attr, len(attrs))
	for i, attr := range attrs {
		spelt[i] = spell(attr)
	}
	return spelt
}

func spell(attr slog.Attr) slog.Attr {
	value := attr.Value.Resolve()
	switch value.Kind() {
	case slog.KindGroup:
		value = slog.GroupValue(spellAll(value.Group())...)
	case slog.KindAny:
		switch held := value.Any().(type) {
		case error, []error, fmt.Stringer:
			value = slog.StringValue(fmt.Sprint(held)) // which survives a nil pointer
		}
	}
	return slog.Attr{Key: attr.Key, Value: value}
}
