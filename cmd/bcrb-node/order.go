package main

import (
	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/keys"
)

// An orderFlag is the value of --order.
type orderFlag keys.Order

func (f *orderFlag) String() string { return string(*f) }
func (*orderFlag) Type() string     { return "order" }

func (f *orderFlag) Set(text string) error {
	*f = orderFlag(text)
	return keys.Order(text).Check()
}

// addOrderFlag gives cmd the flag --order, whose default is the present value of order.
func addOrderFlag(cmd *cobra.Command, order *keys.Order, usage string) {
	cmd.Flags().Var((*orderFlag)(order), "order", usage)
	choices := []string{string(keys.CausalOrder), string(keys.TotalOrder)}
	// This fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("order", cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}

// newGroupOrderUsage describes --order for the commands that make a new group.
const newGroupOrderUsage = "deliver in `ORDER`: causal, or total for one sequence at every member"

// checkNodes checks the flag --nodes of a new group.
func checkNodes(nodes int, order keys.Order) error {
	switch {
	case order == keys.TotalOrder && nodes > keys.MaxOrderedMembers:
		return usageErrorf("--nodes is %d; a group with a total order has at most %d members, since the work of ordering grows with the cube of their number",
			nodes, keys.MaxOrderedMembers)
	case nodes < 1 || nodes > keys.MaxMembers:
		return usageErrorf("--nodes is %d; a group has 1 to %d members", nodes, keys.MaxMembers)
	}
	return nil
}
