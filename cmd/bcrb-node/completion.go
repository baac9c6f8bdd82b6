package main

import "github.com/spf13/cobra"

// newCompletionCommand replaces cobra's own, which answers a misspelt shell
// with its help and success, for the shell to source.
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
