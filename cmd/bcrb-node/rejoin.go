package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

func newRejoinCommand() *cobra.Command {
	var undo bool
	cmd := &cobra.Command{
		Use:   "rejoin [FILE | --undo]",
		Short: "Bring back a member whose disk was lost or restored",
		Long: `Mark a stopped home that has lost its data or its share, or was restored from a
backup. Its data, share and certificate are moved aside, and nothing is deleted. The
next run asks the other members for a new key, and copies the history from them.

The member's seqs go on from its last message that the group delivers. A later one
that only the lost disk held is gone, and its seq will be given to a new message.

FILE is the present group file, which is group.toml in any other member's home. Give
it if this home's own is missing or out of date. The group needs four members or more.

--undo takes back a rejoin that was run on a healthy home by mistake, until the member
has started a new epoch. Never use it on a home that was restored from a backup.`,
		Example: `  bcrb-node rejoin && bcrb-node run
  bcrb-node rejoin group.toml
  bcrb-node rejoin --undo`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir, err := homeDir(cmd)
			switch {
			case err != nil:
				return err
			case undo && len(args) > 0:
				return usageErrorf("--undo takes no file; it puts back what the home had")
			case undo:
				return undoRejoin(cmd, dir)
			case len(args) == 0:
				return rejoin(cmd, dir, "")
			case args[0] == "":
				return usageErrorf("the file's name is empty; give the present group file, or nothing")
			}
			return rejoin(cmd, dir, args[0])
		},
	}
	addHomeFlag(cmd)
	cmd.Flags().BoolVar(&undo, "undo", false, "take back a rejoin that was run on a healthy home")
	return cmd
}

func rejoin(cmd *cobra.Command, dir, file string) error {
	aside, err := node.Rejoin(dir, file)
	if err != nil {
		return err
	}
	home.DropStopNote(dir) // or commands would go on showing the last run's error, which advises a rejoin
	if aside == "" {
		notef(cmd, "nothing was moved, as rejoin has been run here before")
	} else {
		reportSetAside(cmd, dir, aside)
	}
	notef(cmd, "the home is marked to rejoin; start it with: bcrb-node run --home %s", shellQuote(dir))
	return nil
}

func reportSetAside(cmd *cobra.Command, dir, aside string) {
	store := home.StoreDir(aside)
	switch entries, _ := os.ReadDir(store); { // an unreadable store counts as lost
	case len(entries) == 0:
		notef(cmd, "the home has no stored data; moved whatever else it held of its epoch to %s", aside)
	case filepath.Dir(store) != aside:
		notef(cmd, "moved what the home held to %s, and its data to %s", aside, store)
	default:
		notef(cmd, "moved what the home held to %s", aside)
	}
	if _, err := home.PlanUndo(dir); err == nil {
		notef(cmd, "the home still had its data and its share; if it was healthy, and no backup, take this back with: bcrb-node rejoin --undo --home %s", shellQuote(dir))
	}
	notef(cmd, "if this member had accepted a message but not passed it on, the rejoin loses that message, and its seq will be given out again")
}

func undoRejoin(cmd *cobra.Command, dir string) error {
	aside, err := node.UndoRejoin(dir)
	if err != nil {
		return err
	}
	home.DropStopNote(dir) // any saved error of the last run was about the rejoin, and no longer applies
	notef(cmd, "put back what was in %s; start the node with: bcrb-node run --home %s", aside, shellQuote(dir))
	return nil
}
