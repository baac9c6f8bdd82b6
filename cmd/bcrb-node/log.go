package main

import (
	"bytes"
	stdlog "log"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/gologshim"
)

var log = logging.Logger("bcrb/cmd")

// routeLogs sends every library's logs through go-log, which is quiet by
// default. It must come first: each libp2p logger fixes its handler at first use.
func routeLogs() {
	gologshim.SetDefaultHandler(logging.SlogHandler())
	// quic-go uses the standard logger for its advice on socket buffers.
	stdlog.SetFlags(0)
	stdlog.SetOutput(warnings{})
}

type warnings struct{}

func (warnings) Write(line []byte) (int, error) {
	log.Warn(string(bytes.TrimSpace(line)))
	return len(line), nil
}

func setLogLevel(name string) error {
	switch name {
	case "":
		return nil
	case "debug", "info", "warn", "error":
		return logging.SetLogLevel("*", name)
	}
	return usageErrorf("--log-level is %q; give debug, info, warn or error", name)
}
