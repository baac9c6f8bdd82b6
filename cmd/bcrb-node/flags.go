package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// addHomeFlag gives cmd the --home flag, which homeDir reads.
func addHomeFlag(cmd *cobra.Command) {
	cmd.Flags().String("home", "", "the node's home `DIR` (default $BCRB_HOME, else ~/.bcrb)")
	_ = cmd.MarkFlagDirname("home") // fails only for a flag that does not exist
}

// homeDir returns the home that cmd is to work in.
func homeDir(cmd *cobra.Command) (string, error) {
	if flag := cmd.Flags().Lookup("home"); flag.Changed {
		// An empty --home usually comes from an unset shell variable. Falling back to the default home could
		// send a message through the wrong node.
		if flag.Value.String() == "" {
			return "", usageErrorf("--home is empty; give a folder")
		}
		return flag.Value.String(), nil
	}
	if dir := os.Getenv("BCRB_HOME"); dir != "" {
		return dir, nil
	}
	user, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("%w; give --home or set BCRB_HOME", err)
	}
	return filepath.Join(user, ".bcrb"), nil
}

// explainFlagError rewords the errors of pflag that would quote Go's own parsers, such as strconv.ParseInt.
func explainFlagError(_ *cobra.Command, err error) error {
	if isTokenFlag(err) {
		return fmt.Errorf("%w; put the token in BCRB_TOKEN, where other users cannot see it", err)
	}
	invalid, ok := errors.AsType[*pflag.InvalidValueError](err)
	if !ok {
		return err
	}
	flag := invalid.GetFlag()
	want, ok := map[string]string{
		"bool":     "true or false",
		"int":      "a whole number",
		"uint64":   "a whole number that is not negative",
		"duration": "a number with a unit, such as 500ms, 30s or 2m",
	}[flag.Value.Type()]
	if !ok {
		return fmt.Errorf("--%s: %w", flag.Name, invalid.Unwrap())
	}
	return fmt.Errorf("--%s is %q; give %s", flag.Name, invalid.GetValue(), want)
}

func isTokenFlag(err error) bool {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	return ok && unknown.GetSpecifiedName() == "token"
}

// A onceFlag is a string flag that may be given only once. A plain string flag would silently ignore all but
// its last value.
type onceFlag struct {
	text  *string
	given bool
}

func (f *onceFlag) String() string { return *f.text }
func (*onceFlag) Type() string     { return "string" }

func (f *onceFlag) Set(text string) error {
	if f.given {
		return errors.New("a message has only one, so give it once")
	}
	*f.text, f.given = text, true
	return nil
}

// shellQuote quotes s as one word of a shell command, for the user to paste.
func shellQuote(s string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-+=:,./@"
	if s != "" && strings.Trim(s, plain) == "" {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}

// multiaddrsFlag is a flag that takes one multiaddr each time it is given.
type multiaddrsFlag []multiaddr.Multiaddr

func (f *multiaddrsFlag) Set(text string) error {
	addr, err := textfile.Multiaddr(text)
	if err != nil {
		return err
	}
	*f = append(*f, addr)
	return nil
}

func (f *multiaddrsFlag) String() string {
	if len(*f) == 0 {
		return ""
	}
	return fmt.Sprint([]multiaddr.Multiaddr(*f))
}

// Type ends in "Array", which tells shell completion that the flag may be repeated.
func (*multiaddrsFlag) Type() string { return "multiaddrArray" }
