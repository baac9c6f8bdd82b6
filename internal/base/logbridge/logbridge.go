// Package logbridge connects libraries that log with slog to go-log.
package logbridge

import (
	"context"
	"fmt"
	"log/slog"

	logging "github.com/ipfs/go-log/v2"
)

// Handler returns go-log's slog handler, wrapped so that errors and Stringers are logged as their text. By
// itself, go-log's handler encodes them as JSON, which turns most of them into {}.
func Handler() slog.Handler { return stringifier{logging.SlogHandler()} }

type stringifier struct{ slog.Handler }

func (h stringifier) Handle(ctx context.Context, r slog.Record) error {
	converted := slog.NewRecord(r.Time, r.Level, r.Message, r.PC)
	for attr := range r.Attrs {
		attr = stringify(attr)
		// go-libp2p sometimes logs the orderly close of a listener as an error. It has two error values with
		// the text "listener closed", and recognizes only one of them as harmless. Drop the log record for the
		// other.
		if r.Message == "swarm listener accept error" && attr.Value.String() == "listener closed" {
			return nil
		}
		converted.AddAttrs(attr)
	}
	return h.Handler.Handle(ctx, converted)
}

func (h stringifier) WithAttrs(attrs []slog.Attr) slog.Handler {
	return stringifier{h.Handler.WithAttrs(stringifyAll(attrs))}
}

func (h stringifier) WithGroup(name string) slog.Handler {
	return stringifier{h.Handler.WithGroup(name)}
}

func stringifyAll(attrs []slog.Attr) []slog.Attr {
	converted := make([]slog.Attr, len(attrs))
	for i, attr := range attrs {
		converted[i] = stringify(attr)
	}
	return converted
}

func stringify(attr slog.Attr) slog.Attr {
	value := attr.Value.Resolve()
	switch value.Kind() {
	case slog.KindGroup:
		value = slog.GroupValue(stringifyAll(value.Group())...)
	case slog.KindAny:
		switch held := value.Any().(type) {
		case error, []error, fmt.Stringer:
			value = slog.StringValue(fmt.Sprint(held)) // unlike a direct call, Sprint survives a nil pointer
		}
	}
	return slog.Attr{Key: attr.Key, Value: value}
}
