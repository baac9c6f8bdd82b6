package main

import (
	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

func newRejoinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rejoin [FILE]",
		Short: "Bring back a member whose disk was lost or restored",
		Long: `Mark a stopped home that has lost its data or its share, or was restored from a
backup. All but the identity, the settings and the group file is moved aside, and
nothing is deleted. The next run asks the other members for a new key, copies the
history from them, and goes on from this member's last seq.

FILE is the present group file, which is group.toml in any other member's home. Give
it if this home's own is missing or out of date. The group needs four members or more.`,
		Example: `  bcrb-node rejoin && bcrb-node run
  bcrb-node rejoin group.toml`,
		Args: cobra.MaximumNArgs(1),
		RunE: rejoin,
	}
	addHomeFlag(cmd)
	return cmd
}

func rejoin(cmd *cobra.Command, args []string) error {
	dir, err := homeDir(cmd)
	if err != nil {
		return err
	}
	var file string
	if len(args) == 1 {
		file = args[0]
		if file == "" {
			return usageErrorf("the file's name is empty; give the present group file, or nothing")
		}
	}
	aside, err := node.Rejoin(dir, file)
	if err != nil {
		return err
	}
	api.DropStopNote(dir) // it would go on saying to rejoin
	if aside != "" {
		notef(cmd, "moved what the home held to %s", aside)
	}
	notef(cmd, "the home is marked to rejoin; start it with: bcrb-node run --home %s", shellQuote(dir))
	return nil
}
