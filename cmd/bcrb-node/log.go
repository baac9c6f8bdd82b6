package main

import (
	"bytes"
	"fmt"
	stdlog "log"
	"net/url"
	"os"
	"path/filepath"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/gologshim"
	"go.uber.org/zap"

	"github.com/bcrb-net/bcrb/internal/base/logbridge"
	"github.com/bcrb-net/bcrb/internal/home"
)

var log = logging.Logger("bcrb/cmd")

// routeLogs sends the logs of all libraries through go-log, which shows only errors by default. It also makes
// go-log write to each of its outputs through a queue, so that logging never blocks.
//
// It must run before anything logs, because each libp2p logger keeps the handler that it finds at its first
// use. Call flush before exiting.
func routeLogs(stderr *queue) (flush func()) {
	sink, err := queueLogs(stderr)
	if err != nil {
		fmt.Fprintln(stderr, "bcrb-node: setting up the logs:", err)
	}
	gologshim.SetDefaultHandler(logbridge.Handler())
	// quic-go uses the standard logger for its advice on socket buffers.
	stdlog.SetFlags(0)
	stdlog.SetOutput(warnings{})
	return func() { _ = sink.Sync() } // cannot fail
}

// queueLogs makes go-log write through a queue to each output that the GOLOG_* environment variables name.
func queueLogs(stderr *queue) (sink logSink, err error) {
	config := logging.GetConfig()
	if config.Stderr {
		sink = append(sink, stderr)
	}
	var others []string
	if config.Stdout {
		others = append(others, "stdout")
	}
	if config.File != "" {
		path, err := filepath.Abs(config.File)
		if err != nil {
			return nil, err
		}
		others = append(others, path)
	}
	if config.URL != "" {
		others = append(others, config.URL)
	}
	for _, name := range others {
		w, _, err := zap.Open(name)
		if err != nil {
			return nil, err
		}
		sink = append(sink, &queue{w: w})
	}
	if err := zap.RegisterSink("queue", func(*url.URL) (zap.Sink, error) { return sink, nil }); err != nil {
		return nil, err
	}
	config.Stderr, config.Stdout, config.File, config.URL = false, false, "", "queue:"
	logging.SetupLogging(config)
	return sink, nil
}

// logSink is a [zap.Sink] that never blocks its logger.
type logSink []*queue

func (s logSink) Write(line []byte) (int, error) {
	for _, q := range s {
		_, _ = q.Write(line) // cannot fail
	}
	return len(line), nil
}

func (s logSink) Sync() error {
	for _, q := range s {
		q.flush()
	}
	return nil
}

func (logSink) Close() error { return nil }

type warnings struct{}

func (warnings) Write(line []byte) (int, error) {
	log.Warn(string(bytes.TrimSpace(line)))
	return len(line), nil
}

// setLogLevel sets the log level from the flag, or else from GOLOG_LOG_LEVEL, or else from config.toml.
func setLogLevel(flag string, file home.Config) error {
	if flag != "" {
		return logging.SetLogLevel("*", flag)
	}
	if file.LogLevel == "" || os.Getenv("GOLOG_LOG_LEVEL") != "" {
		return nil
	}
	return logging.SetLogLevel("*", file.LogLevel)
}
