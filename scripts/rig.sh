# shellcheck shell=bash
# For the scripts that source this from the checkout's root.

# run_on_rig TOOL [ARG]... builds bcrb-node and internal/lab/TOOL, and runs the tool on it.
# Each run has its own copies, so a build elsewhere never swaps a member's binary.
run_on_rig() {
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	go build -o "$work" ./cmd/bcrb-node "./internal/lab/$1"
	"$work/$1" -binary "$work/bcrb-node" "${@:2}"
}
