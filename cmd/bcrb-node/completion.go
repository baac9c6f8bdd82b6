package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

// newCompletionCommand replaces cobra's own completion command. If the shell's name is misspelt, cobra's
// command prints its help and succeeds, and the shell would then run that help as a script.
func newCompletionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "completion bash|zsh|fish|powershell",
		Short: "Print a completion script for a shell",
		Example: `  source <(bcrb-node completion bash)
  bcrb-node completion zsh > "${fpath[1]}/_bcrb-node"
  bcrb-node completion fish > ~/.config/fish/completions/bcrb-node.fish`,
		ValidArgs: []string{"bash", "zsh", "fish", "powershell"},
		RunE: func(cmd *cobra.Command, args []string) error {
			root, out := cmd.Root(), cmd.OutOrStdout()
			if len(args) == 1 {
				switch args[0] {
				case "bash":
					return root.GenBashCompletionV2(out, true)
				case "zsh":
					return root.GenZshCompletion(out)
				case "fish":
					return root.GenFishCompletion(out, true)
				case "powershell":
					return root.GenPowerShellCompletionWithDesc(out)
				}
			}
			return usageErrorf("name one shell: bash, zsh, fish or powershell")
		},
	}
}

// statusToComplete returns the node's status for shell completion. If the node does not answer within
// diagnosisTimeout, it returns an empty status.
func statusToComplete(cmd *cobra.Command) node.Status {
	dir, err := homeDir(cmd)
	if err != nil {
		return node.Status{}
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), diagnosisTimeout)
	defer cancel()
	status, _ := client.New(dir).Status(ctx) // completion has no way to show an error
	return status
}

func completeMembers(cmd *cobra.Command, _ []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	for _, m := range byName(statusToComplete(cmd).Members) {
		names = append(names, m.Name)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func completeProposals(cmd *cobra.Command, args []string, _ string) (fingerprints []string, _ cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	status := statusToComplete(cmd)
	for _, p := range status.Proposals {
		fingerprints = append(fingerprints, cobra.CompletionWithDesc(p.Fingerprint, describeAim(p, status.Order)))
	}
	return fingerprints, cobra.ShellCompDirectiveDefault
}
