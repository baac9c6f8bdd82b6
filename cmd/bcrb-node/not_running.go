package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node/client"
)

// reachNode checks that a node is serving the home dir, and that it is not still in a key ceremony.
func reachNode(ctx context.Context, c *client.Client, dir string) error {
	if err := c.Ping(ctx); err != nil || hasJoined(dir) {
		return err
	}
	report, err := c.Report(ctx)
	if err == nil && report.Ceremony != nil {
		return report.Ceremony.Err()
	}
	return err
}

func hasJoined(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, home.CertificateFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// explainNotRunning adds the cause and the next step to [client.ErrNotRunning]. It returns any other error,
// or nil, as it is.
func explainNotRunning(err error, dir string) error {
	if !errors.Is(err, client.ErrNotRunning) {
		return err
	}
	if inUse, _ := home.InUse(dir); inUse { // if this check fails, the explanations below still apply
		return fmt.Errorf("a node is running in %s, but has no socket there; "+
			"a Go program that embeds the node must call server.Serve to make the socket; "+
			"if the node is starting or stopping, try again; if %s was removed, restart the node", dir, home.SocketFile)
	}
	if retired := checkRetired(dir); retired != nil {
		return retired
	}
	_, identityErr := home.ReadIdentity(dir)
	switch {
	case errors.Is(identityErr, home.ErrNoIdentity):
		return fmt.Errorf("%w, which is not a node's home; check --home, or make one with 'bcrb-node init' or 'bcrb-node testnet'", err)
	case client.StopCause(err) != "":
		return err // the cause already says what to do
	case errors.Is(identityErr, home.ErrReplica):
		return fmt.Errorf("%w; start it with: bcrb-node replica --home %s --url URL", err, shellQuote(dir))
	case identityErr != nil:
		return fmt.Errorf("%w: %w", err, identityErr)
	case !hasJoined(dir) && !home.IsMarkedToRejoin(dir):
		return fmt.Errorf("%w, which has not finished joining a group; every member must run 'bcrb-node run --join FILE'", err)
	}
	return fmt.Errorf("%w; start it with: bcrb-node run --home %s", err, shellQuote(dir))
}

// checkRetired returns an error if the home is retired, which means that its node has found itself to be a
// stale copy and refuses to run.
func checkRetired(dir string) error {
	cause, retired, _ := home.Retired(dir)
	if !retired {
		return nil
	}
	cause, _, _ = strings.Cut(cause, "; ") // drop the advice that follows the semicolon; the error below has its own
	return fmt.Errorf("the home %s is retired, and its node must not run again: %s; "+
		"bring it back with 'bcrb-node rejoin', or read its history with: bcrb-node export --home %s",
		dir, cmp.Or(cause, "its store is behind what this member once sent"), shellQuote(dir))
}
