package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// readMembers gathers the members that args give as lines or in files.
func readMembers(cmd *cobra.Command, args []string) ([]keys.Member, error) {
	if len(args) == 0 {
		args = []string{"-"}
	}
	var members []keys.Member
	for _, arg := range args {
		more, err := readMemberArg(cmd, arg)
		if err != nil {
			return nil, err
		}
		members = addMembers(members, more)
	}
	if len(members) == 0 {
		return nil, usageErrorf("no members; give the lines that 'bcrb-node init' printed, or their files, as arguments or on standard input")
	}
	return members, nil
}

// addMembers appends more to members. If a member is there already, with the same name and ID, its addresses
// are merged. Any other clash is left for keys.NewGroup to refuse.
func addMembers(members, more []keys.Member) []keys.Member {
	for _, m := range more {
		i := slices.IndexFunc(members, func(o keys.Member) bool { return o.ID == m.ID && o.Name == m.Name })
		if i < 0 {
			members = append(members, m)
		} else {
			members[i].Addrs = append(members[i].Addrs, m.Addrs...)
		}
	}
	return members
}

func readMemberArg(cmd *cobra.Command, arg string) ([]keys.Member, error) {
	if arg == "-" {
		if isTerminal(cmd.InOrStdin()) {
			notef(cmd, "paste the members' lines, then end the input (Ctrl-D)")
		}
		text, err := interruptible(cmd.Context(), func() ([]byte, error) { return readText(cmd.InOrStdin()) })
		if err != nil {
			return nil, fmt.Errorf("read standard input: %w", err)
		}
		return keys.ParseMembers(text)
	}
	members, lineErr := keys.ParseMembers([]byte(arg))
	if len(members) > 0 {
		return members, nil
	}
	_, err := os.Lstat(arg)
	switch {
	case err == nil:
		return readMemberFile(cmd, arg)
	case lineErr == nil || strings.Contains(arg, "="): // blank, a comment, or a malformed member line
		return nil, lineErr
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%.200q is neither a file nor a member's line, which is NAME=MULTIADDR/p2p/ID", arg)
	}
	return nil, err
}

func readMemberFile(cmd *cobra.Command, path string) ([]keys.Member, error) {
	text, err := readTextFile(cmd.Context(), path)
	if err != nil {
		return nil, err
	}
	members, err := keys.ParseMembers(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(members) == 0 {
		return nil, fmt.Errorf("%s has no member's line; its member can print that again with 'bcrb-node init'", path)
	}
	return members, nil
}

func readTextFile(ctx context.Context, path string) ([]byte, error) {
	return interruptible(ctx, func() ([]byte, error) {
		f, err := os.Open(path) // this blocks if the file is a named pipe
		if err != nil {
			return nil, err
		}
		defer f.Close()
		return readText(f)
	})
}

// readText reads up to one byte more than the parsers accept, so that they can report a text that is too
// long.
func readText(r io.Reader) ([]byte, error) { return io.ReadAll(io.LimitReader(r, textfile.MaxSize+1)) }
