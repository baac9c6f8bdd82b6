package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/cmd/bcrb-node/internal/describe"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/proof"
)

func newReplicaCommand() *cobra.Command {
	var f serviceFlags
	cmd := &cobra.Command{
		Use:   "replica --trust FINGERPRINT --url URL...",
		Short: "Keep and serve a verified copy, without being a member",
		Long: `Keep a verified copy of a group's messages, and serve it, until Ctrl-C, SIGTERM or
SIGHUP. A replica is no member, and the group need not know of it. It copies from
members or other replicas, each with a token that may read every topic.

tail, status, export, proof and token work in its home as in a member's. It serves
what it has while its sources are down. It remembers whom to trust, so only the
first start needs --trust. Flags override the home's config.toml.`,
		Example: `  bcrb-node replica --home copy --trust group.toml --url https://alice.example.org:8470
  BCRB_TOKEN=$A,$B bcrb-node replica --home copy --url "$ALICE" --url "$BOB" --retain 10GiB`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return runReplica(cmd, &f) },
	}
	addHomeFlag(cmd)
	addTrustFlag(cmd, "believe the epoch with this `FINGERPRINT`, group ID or group file, and those that follow it")
	addSourceFlags(cmd, "copy from the member or replica at `URL`, with its own token in $BCRB_TOKEN (repeatable; default $BCRB_URL)")
	f.addTo(cmd.Flags())
	return cmd
}

func runReplica(cmd *cobra.Command, f *serviceFlags) error {
	dir, err := homeDir(cmd)
	if err != nil {
		return err
	}
	opts, err := f.options(cmd)
	if err != nil {
		return err
	}
	trust, err := readTrust(cmd)
	if err != nil {
		return err
	}
	clients, err := remoteSources(cmd)
	if err != nil {
		return err
	}
	if len(clients) == 0 {
		return usageErrorf("give --url, the API of a member or another replica to copy from")
	}
	if _, err := os.Stat(home.StoreDir(dir)); err != nil {
		if err := checkFirstStart(cmd.Context(), trust, clients); err != nil {
			return err
		}
	}
	sources := make([]node.Source, len(clients))
	for i, c := range clients {
		sources[i] = c
	}
	return f.serve(cmd, dir, node.LockReplicaHome, func(ctx context.Context, r *runner) error {
		replica, err := r.lock.OpenReplica(ctx, trust, sources, append(opts, r.nodeOptions()...)...)
		if err != nil {
			return err
		}
		r.server.SetReplica(replica)
		r.setNode(replica)
		watchReplica(ctx, cmd, replica)
		return replica.Err()
	})
}

// checkFirstStart runs before a new replica's home is made. It reports mistakes that would leave the replica
// waiting for ever for its first page. A replica that has a copy starts whatever its sources say, because it can
// serve that copy.
func checkFirstStart(ctx context.Context, trust proof.Trust, sources []*client.Client) error {
	if trust == (proof.Trust{}) {
		return usageErrorf("a new replica needs --trust; give the fingerprint that 'bcrb-node status' shows at a member")
	}
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	refusals := make([]string, len(sources))
	var requests sync.WaitGroup
	for i, c := range sources {
		requests.Go(func() {
			report, err := c.Report(ctx)
			if err == nil && report.Scope != nil && len(report.Scope.Topics) > 0 {
				err = errors.New("its token is limited to some topics, and a replica copies all; ask for a token without --topic")
			}
			if err == nil {
				err = checkChain(ctx, trust, c)
			}
			if t := (target{client: c}); err != nil && ctx.Err() == nil && t.isPermanent(err) {
				refusals[i] = fmt.Sprintf("%s: %v", c, t.explain(err))
			}
		})
	}
	if requests.Wait(); slices.Contains(refusals, "") {
		return nil
	}
	return errors.New(strings.Join(refusals, "; "))
}

// checkChain checks that a source gives pages, and that their chain has the trusted epoch.
func checkChain(ctx context.Context, trust proof.Trust, c *client.Client) error {
	v, err := proof.NewVerifier(trust, proof.Query{})
	if err != nil {
		return err
	}
	for page, err := range c.Pages(ctx, node.PageQuery{Query: node.Query{From: node.Live}}) {
		if err == nil {
			_, err = v.Verify(proof.Page{Chain: page.Chain})
		}
		return err
	}
	return nil
}

// watchReplica prints what happens to the replica, until it stops or ctx ends.
func watchReplica(ctx context.Context, cmd *cobra.Command, r *node.Replica) {
	status := r.Status()
	notef(cmd, "replica of group %q, fingerprint %s", status.Group, status.Fingerprint)
	announcer := newAnnouncer(func(line string) { notef(cmd, "%s", line) })
	for told := status.Epoch; task.Sleep(ctx, reportInterval) == nil && r.Err() == nil; told = status.Epoch {
		if status = r.Status(); status.Epoch > told {
			epochs := r.Epochs()
			for i := 1; i < len(epochs); i++ {
				if begun := epochs[i]; begun.Number > told && begun.Number <= status.Epoch {
					notef(cmd, "epoch %d, fingerprint %s: %s", begun.Number, begun.Fingerprint, describe.Change(epochs[i-1], begun))
				}
			}
		}
		announcer.announce(append(replicaNotes(status), describeReplica(status)))
	}
}

// describeReplica is describeState for a replica.
func describeReplica(s node.Status) string {
	state := "connecting to a source; serving what it has"
	for _, source := range s.Replica.Sources {
		if source.Following {
			return "ready: following " + display.Escape(source.Name)
		}
		if source.Problem != "" {
			state = "no good source; serving what it has"
		}
	}
	return state
}

func replicaNotes(s node.Status) (notes []string) {
	for _, source := range s.Replica.Sources {
		if source.Problem != "" {
			notes = append(notes, display.Escape(source.Name+": "+inCommandTerms(source.Problem)))
		}
	}
	for _, note := range s.Notes {
		notes = append(notes, display.Escape(note))
	}
	return notes
}

func formatReplicaStatus(s node.Status) string {
	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "State\t%s\n", describeReplica(s))
	fmt.Fprintf(table, "Group\t%s\n", describeGroup(s))
	fmt.Fprintf(table, "Order\t%s\n", display.Escape(string(s.Order)))
	fmt.Fprintf(table, "Node\ta replica, which trusts epoch %d\n", s.Replica.TrustedEpoch)
	fmt.Fprintf(table, "Messages\t%d verified\n", s.Delivered-s.Uncopied)
	fmt.Fprintf(table, "Disk\t%s\n\n", describeDisk(s))

	fmt.Fprint(table, "SOURCE\tSTATE\tFAULTS\n")
	for _, source := range s.Replica.Sources {
		state := "spare"
		if source.Following {
			state = "following"
		} else if source.Problem != "" {
			state = "failing"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\n", display.Escape(source.Name), state, source.Faults)
	}
	fmt.Fprint(table, "\nMEMBER\tMESSAGES FROM IT\n")
	for _, m := range byName(s.Members) {
		fmt.Fprintf(table, "%s\t%d\n", display.Escape(m.Name), m.Delivered)
	}
	table.Flush()
	if notes := replicaNotes(s); len(notes) > 0 {
		out.WriteString("\n" + strings.Join(notes, "\n") + "\n")
	}
	return out.String()
}
