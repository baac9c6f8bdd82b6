package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

type tailFlags struct {
	from, last, count   uint64
	after, origin       string
	topics              []string
	onlyNew             bool
	follow, noFollow    bool
	json, raw           bool
	base64, checkpoints bool
	groupCursors, pages bool

	trust proof.Trust // zero without --trust
}

func newTailCommand() *cobra.Command {
	var f tailFlags
	cmd := &cobra.Command{
		Use:   "tail",
		Short: "Print the history, then follow",
		Long: `Print the messages that the node has delivered, then each new one, as
"INDEX NAME: TEXT" with control characters escaped. While following, tail waits
out a restart of the node and resumes with no gap or repeat. At a member
that has left the group, it prints the whole history and then fails.

An index holds only at this node, unless the group has a total order. A cursor
holds at every member: it lists the last seq that you have had from each
sender, as PEER-ID:SEQ,PEER-ID:SEQ,...
Save the cursors of --group-cursors, which begin with their group's ID, so that
a node of another group refuses them.

With --trust, tail believes no node, and prints only what the members have
signed for. Unless the group has a total order, the order between senders, and so
each INDEX, is still only the source's word. --url may then be repeated, with one
token for each in $BCRB_TOKEN, separated by commas. tail moves on from a source
that lies, lags, has left or is down, and fails when no good one is left.`,
		Example: `  bcrb-node tail
  bcrb-node tail -n 10 --topic 'orders/*'
  bcrb-node tail --new --count 1 --raw       # wait for the next message
  bcrb-node tail --from 1000 --no-follow --json | jq -r .name
  bcrb-node tail --url https://node2:8443 --after "$CURSOR" --group-cursors
  bcrb-node tail --trust "$FINGERPRINT" --url https://a:8443 --url https://b:8443
  bcrb-node tail --trust "$FINGERPRINT" --no-follow --pages > saved.jsonl`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	addHomeFlag(cmd)
	addSourceFlags(cmd, urlUsage)
	addTrustFlag(cmd, "print only what is proven to the epoch with this `FINGERPRINT`, group ID or group file")
	flags := cmd.Flags()
	flags.Uint64Var(&f.from, "from", 0, "start at `INDEX` (default the oldest kept)")
	flags.StringVar(&f.origin, "origin", "", "fail unless the node's indexes have that `ORIGIN`, as --group-cursors prints it")
	flags.StringVar(&f.after, "after", "", "start beyond `CURSOR`, which may come from any member")
	flags.Uint64VarP(&f.last, "last", "n", 0, "start with the last `N` messages")
	flags.BoolVar(&f.onlyNew, "new", false, "skip the history")
	flags.StringArrayVar(&f.topics, "topic", nil, "print only `TOPIC`, in which a final * matches any rest; may be repeated")
	flags.Uint64Var(&f.count, "count", 0, "stop after `N` messages")
	flags.BoolVarP(&f.follow, "follow", "f", true, "go on with new messages")
	flags.BoolVar(&f.noFollow, "no-follow", false, "stop at the end of the history")
	flags.BoolVar(&f.json, "json", false, "print one JSON object a line")
	flags.BoolVar(&f.base64, "base64", false, "like --json, with every payload in base64")
	flags.BoolVar(&f.checkpoints, "checkpoints", false, "like --json, with lines between that give the cursor so far")
	flags.BoolVar(&f.groupCursors, "group-cursors", false, "like --checkpoints, with cursors that name their group")
	flags.BoolVar(&f.raw, "raw", false, "print each payload as it is, and a newline")
	flags.BoolVar(&f.pages, "pages", false, "with --trust: print whole pages with their statements, for bcrb-node verify")
	return cmd
}

// query checks the flags, sets those that other flags imply, and returns the query to read with.
func (f *tailFlags) query(cmd *cobra.Command) (q node.Query, err error) {
	given := cmd.Flags().Changed
	var starts []string
	for _, name := range []string{"from", "new", "after", "last"} {
		if given(name) && (name != "new" || f.onlyNew) {
			starts = append(starts, name)
		}
	}
	if f.trust, err = readTrust(cmd); err != nil {
		return q, err
	}
	urls, _ := givenURLs(cmd)
	if len(urls) > 1 && !given("trust") { // a plain reader has one node, so the last value counts, as for any flag
		urls = urls[len(urls)-1:]
		if list, ok := cmd.Flags().Lookup("url").Value.(pflag.SliceValue); ok {
			_ = list.Replace(urls) // a list of strings takes any value
		}
	}
	f.checkpoints = f.checkpoints || f.groupCursors
	switch f.json = f.json || f.base64 || f.checkpoints; {
	case len(starts) > 1:
		return q, usageErrorf("give --%s or --%s, not both", starts[0], starts[1])
	case given("origin") && f.origin == "": // an unset shell variable must not turn the check off
		return q, usageErrorf("--origin is empty; give the origin that was saved with the index")
	case !given("trust") && f.pages:
		return q, usageErrorf("--pages needs --trust, with the group's fingerprint")
	case len(urls) > 1 && (f.from > 1 || given("origin")):
		return q, usageErrorf("an index holds at one source only; with several --url, start with --after")
	case f.pages && (f.raw || f.checkpoints):
		return q, usageErrorf("--pages prints only pages, so leave out --raw, --checkpoints and --group-cursors")
	case f.raw && f.groupCursors:
		return q, usageErrorf("--group-cursors prints JSON, so leave out --raw")
	case f.raw && (f.base64 || f.checkpoints):
		return q, usageErrorf("--base64 and --checkpoints print JSON, so leave out --raw")
	case f.json && f.raw:
		return q, usageErrorf("give --json or --raw, not both")
	case given("follow") && f.follow && f.noFollow:
		return q, usageErrorf("give -f or --no-follow, not both")
	}
	f.noFollow = f.noFollow || !f.follow
	q = node.Query{From: f.from, Origin: f.origin, Last: f.last, Topics: f.topics, Follow: !f.noFollow}
	if f.onlyNew || given("last") && f.last == 0 {
		q.From = node.Live
	}
	if strings.HasPrefix(f.after, "{") {
		return q, usageErrorf("--after is a whole checkpoint; give only its cursor field")
	}
	if given("after") {
		if q.Group, q.After, err = node.ParseGroupCursor(f.after); err != nil {
			return q, usageErrorf("--after: %w", err)
		}
	}
	if err := (node.Query{Topics: f.topics}).Validate(); err != nil {
		return q, usageErrorf("--topic: %w", err)
	}
	return q, nil
}
