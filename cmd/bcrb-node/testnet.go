package main

import (
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

func newTestnetCommand() *cobra.Command {
	var (
		dir             string
		nodes, basePort int
		order           = keys.CausalOrder
	)
	cmd := &cobra.Command{
		Use:   "testnet --dir DIR",
		Short: "Write ready homes for a group on this machine",
		Long: `Write the homes DIR/node1 to DIR/nodeN of a group on 127.0.0.1, and print their
paths. One process makes all the keys, so use it for tests only; a real group
uses init, group and run --join.`,
		Example: `  for home in $(bcrb-node testnet --dir net); do
    bcrb-node run --home "$home" &
  done`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch err := checkNodes(nodes, order); {
			case dir == "":
				return usageErrorf("give --dir, the folder to write the homes in")
			case err != nil:
				return err
			case basePort < 1 || basePort > math.MaxUint16-nodes+1:
				return usageErrorf("--base-port is %d; give 1 to %d", basePort, math.MaxUint16-nodes+1)
			}
			return writeTestnet(cmd, dir, nodes, basePort, order)
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "write the homes in `DIR`")
	cmd.Flags().IntVar(&nodes, "nodes", 4, "make a group of `N` members")
	cmd.Flags().IntVar(&basePort, "base-port", 4101, "the first member's TCP `PORT`; the others take the next ones")
	addOrderFlag(cmd, &order, newGroupOrderUsage)
	_ = cmd.MarkFlagDirname("dir") // fails only for a flag that does not exist
	return cmd
}

func writeTestnet(cmd *cobra.Command, dir string, nodes, basePort int, order keys.Order) error {
	homes, err := home.TestnetWithOrder(dir, nodes, basePort, order)
	if err != nil {
		return err
	}
	for _, path := range homes {
		if _, err := fmt.Fprintln(cmd.OutOrStdout(), path); err != nil {
			return err
		}
	}
	notef(cmd, "wrote %s; start each like this: bcrb-node run --home %s",
		display.Count(uint64(nodes), "home"), shellQuote(homes[0]))
	if nodes < 4 {
		notef(cmd, "a group of fewer than four tolerates no fault")
	}
	return nil
}
