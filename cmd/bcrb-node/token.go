package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node/client"
)

// tokenTimeout limits the wait for other token commands to finish, and for a running node to answer.
const tokenTimeout = 30 * time.Second

func newTokenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "token add|list|remove",
		Short: "Manage who may use the API over the network",
		Long: `Manage the tokens that admit clients to 'bcrb-node run --api'. A token is good at
this member alone. The node may be running or stopped, and a change counts at once.`,
		Example: `  bcrb-node token add billing --allow read,publish > billing.secret
  bcrb-node token list
  bcrb-node token remove billing`,
		// Without a RunE, cobra would answer a misspelt subcommand by printing the help and succeeding.
		RunE: func(*cobra.Command, []string) error { return usageErrorf("name one of add, list and remove") },
	}
	cmd.AddCommand(newTokenAddCommand(), newTokenListCommand(), newTokenRemoveCommand())
	for _, sub := range cmd.Commands() {
		addHomeFlag(sub)
	}
	return cmd
}

func oneTokenName(_ *cobra.Command, args []string) error {
	if len(args) != 1 {
		return usageErrorf("give one NAME for the token")
	}
	return home.CheckTokenName(args[0])
}

func newTokenAddCommand() *cobra.Command {
	var allow []string
	cmd := &cobra.Command{
		Use:   "add NAME --allow RIGHTS",
		Short: "Make a token, and print its secret",
		Long: `Make a token, and print its secret. The home keeps only a hash, so the secret cannot
be shown again. 'read' allows reading every message, and 'publish' allows sending
under this member's name. Every token may ask for the status.`,
		Example:           `  export BCRB_TOKEN=$(bcrb-node token add billing --allow read,publish)`,
		Args:              oneTokenName,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, args []string) error { return addToken(cmd, args[0], allow) },
	}
	cmd.Flags().StringSliceVar(&allow, "allow", nil, "the token's `RIGHTS`: read, publish or read,publish")
	_ = cmd.RegisterFlagCompletionFunc("allow", // fails only for a flag that does not exist
		cobra.FixedCompletions([]string{"read", "publish", "read,publish"}, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

func addToken(cmd *cobra.Command, name string, allow []string) error {
	dir, err := homeDir(cmd)
	if err != nil {
		return err
	}
	rights, err := home.ParseRights(allow)
	if err != nil {
		return usageErrorf("--allow: %w", err)
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), tokenTimeout)
	defer cancel()
	secret, err := home.AddToken(ctx, dir, name, rights...)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintln(cmd.OutOrStdout(), secret); err != nil {
		// Do not wrap err. If err is a closed pipe, the secret is lost and the command must fail. But the
		// function execute treats the error of a closed pipe as success.
		return fmt.Errorf("the secret could not be printed (%s); remove the token %s, and add it again", err.Error(), name)
	}
	notef(cmd, "added the token %s, which may %s; its secret is shown only this once", name, joinRights(rights, " and "))
	return nil
}

func joinRights(rights []home.Right, separator string) string {
	words := make([]string, len(rights))
	for i, right := range rights {
		words[i] = string(right)
	}
	return strings.Join(words, separator)
}

func newTokenListCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "Print each token's name, rights and time of making",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			tokens, err := readTokens(cmd)
			if err != nil {
				return err
			}
			if len(tokens) == 0 {
				notef(cmd, "there are no tokens; make one with 'bcrb-node token add NAME --allow read,publish'")
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			for _, t := range tokens {
				fmt.Fprintf(table, "%s\t%s\t%s\n", t.Name, joinRights(t.Rights, ","), t.Created.UTC().Format(time.RFC3339))
			}
			return table.Flush()
		},
	}
}

func readTokens(cmd *cobra.Command) ([]home.Token, error) {
	dir, err := homeDir(cmd)
	if err != nil {
		return nil, err
	}
	if _, err := home.ReadIdentity(dir); err != nil { // a mistyped home must not look like one without tokens
		return nil, err
	}
	return home.ReadTokens(dir)
}

func newTokenRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "remove NAME",
		Short:             "Remove a token, and end its streams and waiting requests",
		Args:              oneTokenName,
		ValidArgsFunction: completeTokens,
		RunE:              func(cmd *cobra.Command, args []string) error { return removeToken(cmd, args[0]) },
	}
}

func removeToken(cmd *cobra.Command, name string) error {
	dir, err := homeDir(cmd)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), tokenTimeout)
	defer cancel()
	if err := home.RemoveToken(ctx, dir, name); err != nil {
		return err
	}
	notef(cmd, "removed the token %s", name)
	if err := client.New(dir).ReloadTokens(ctx); err != nil && !errors.Is(err, client.ErrNotRunning) {
		notef(cmd, "%v; it refuses the token all the same, but may take a moment to end its open streams", err)
	}
	return nil
}

func completeTokens(cmd *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	if len(args) == 0 {
		tokens, _ := readTokens(cmd) // completion has no way to show an error
		for _, t := range tokens {
			names = append(names, t.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
