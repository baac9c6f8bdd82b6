package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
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

func oneTokenName(cmd *cobra.Command, args []string) error {
	if len(args) > 1 && cmd.Flags().Changed("topic") {
		return usageErrorf("give one NAME for the token; repeat --topic for each pattern, and put a pattern with * in quotes")
	}
	if len(args) != 1 {
		return usageErrorf("give one NAME for the token")
	}
	return home.CheckTokenName(args[0])
}

// tokenFlags are the flags of "token add".
type tokenFlags struct {
	allow, topics []string
	expires       string
}

func (f tokenFlags) scope(cmd *cobra.Command) (home.Scope, error) {
	scope := home.Scope{Topics: f.topics}
	if err := scope.CheckTopics(); err != nil {
		return home.Scope{}, usageErrorf("--topic: %w", err)
	}
	if cmd.Flags().Changed("expires") { // an unset shell variable must not make a token that never expires
		lifetime, ok := parseLifetime(f.expires)
		if !ok {
			return home.Scope{}, usageErrorf("--expires is %q; give a duration of at least 1s, such as 30d, 12h or 90m", f.expires)
		}
		scope.Expires = time.Now().Add(lifetime)
	}
	return scope, nil
}

// lifetimeShape splits a duration such as 1d12h into its days and the rest. Five digits of days fit in a
// time.Duration.
var lifetimeShape = regexp.MustCompile(`^(?:(\d{1,5}(?:\.\d+)?)d)?(\d.*)?$`)

// parseLifetime parses a duration of at least a second. It may begin with a number of days, of 24 hours each.
func parseLifetime(text string) (lifetime time.Duration, ok bool) {
	parts := lifetimeShape.FindStringSubmatch(text)
	if parts == nil {
		return 0, false
	}
	daysAsHours, daysErr := time.ParseDuration(cmp.Or(parts[1], "0") + "h")
	rest, restErr := time.ParseDuration(cmp.Or(parts[2], "0"))
	lifetime = 24*daysAsHours + rest // negative if the sum overflows
	return lifetime, daysErr == nil && restErr == nil && lifetime >= time.Second
}

func newTokenAddCommand() *cobra.Command {
	var f tokenFlags
	cmd := &cobra.Command{
		Use:   "add NAME --allow RIGHTS",
		Short: "Make a token, and print its secret",
		Long: `Make a token, and print its secret. The home keeps only a hash, so the secret cannot
be shown again. 'read' allows reading every message, and 'publish' allows sending
under this member's name. Every token may ask for the status.

--topic and --expires each make a scoped token, which is shown no member's address.
With --topic, the token reads and publishes only on the matching topics. With
--expires, it stops working after that time, and its open streams end.`,
		Example: `  export BCRB_TOKEN=$(bcrb-node token add billing --allow read,publish)
  bcrb-node token add auditor --allow read --topic 'orders/*' --expires 30d`,
		Args:              oneTokenName,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, args []string) error { return addToken(cmd, args[0], f) },
	}
	cmd.Flags().StringSliceVar(&f.allow, "allow", nil, "the token's `RIGHTS`: read, publish or read,publish")
	cmd.Flags().StringArrayVar(&f.topics, "topic", nil, "allow only `PATTERN`, in which a final * matches any rest, and '' the messages with no topic; may be repeated")
	cmd.Flags().StringVar(&f.expires, "expires", "", "end the token after `DURATION`, such as 30d, 12h or 90m (default never)")
	_ = cmd.RegisterFlagCompletionFunc("allow", // fails only for a flag that does not exist
		cobra.FixedCompletions([]string{"read", "publish", "read,publish"}, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

func addToken(cmd *cobra.Command, name string, f tokenFlags) error {
	dir, err := homeDir(cmd)
	if err != nil {
		return err
	}
	rights, err := home.ParseRights(f.allow)
	if err != nil {
		return usageErrorf("--allow: %w", err)
	}
	scope, err := f.scope(cmd)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), tokenTimeout)
	defer cancel()
	secret, err := home.AddScopedToken(ctx, dir, name, scope, rights...)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintln(cmd.OutOrStdout(), secret); err != nil {
		// Do not wrap err. If err is a closed pipe, the secret is lost and the command must fail. But the
		// function execute treats the error of a closed pipe as success.
		return fmt.Errorf("the secret could not be printed (%s); remove the token %s, and add it again", err.Error(), name)
	}
	allowed := strings.TrimSpace(joinRights(rights, " and ") + " " + scope.String())
	notef(cmd, "added the token %s, which may %s; its secret is shown only this once", name, allowed)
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
		Short: "Print each token's name, rights, time of making and scope",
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
				fmt.Fprintf(table, "%s\t%s\t%s%s\n", t.Name, joinRights(t.Rights, ","), home.FormatTokenTime(t.Created), scopeColumns(t.Scope))
			}
			return table.Flush()
		},
	}
}

// scopeColumns returns what "token list" adds to the line of a scoped token.
func scopeColumns(scope home.Scope) (text string) {
	if len(scope.Topics) > 0 {
		patterns := make([]string, len(scope.Topics))
		for i, pattern := range scope.Topics {
			patterns[i] = cmp.Or(pattern, "''")
		}
		text += "  topics=" + strings.Join(patterns, ",")
	}
	if scope.HasExpired(time.Now()) {
		text += "  expired=" + home.FormatTokenTime(scope.Expires)
	} else if !scope.Expires.IsZero() {
		text += "  expires=" + home.FormatTokenTime(scope.Expires)
	}
	return text
}

func readTokens(cmd *cobra.Command) ([]home.Token, error) {
	dir, err := homeDir(cmd)
	if err != nil {
		return nil, err
	}
	if err := home.Check(dir); err != nil { // a mistyped home must not look like one without tokens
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
