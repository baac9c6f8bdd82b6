#!/usr/bin/env bash
# Runs every fuzz target in turn, or those in the given packages.
#
#	scripts/fuzz.sh [TIME [PACKAGE]...]      TIME is for each target; default 5m
set -euo pipefail
cd "$(dirname "$0")/.."

time=${1:-5m}
[ $# -gt 1 ] && shift || set -- ./...

for dir in $(go list -f '{{.Dir}}' "$@"); do
	for target in $(cat "$dir"/*.go | sed -n 's/^func \(Fuzz[A-Za-z]*\)(.*/\1/p'); do
		echo "== ${dir#"$PWD"/} $target"
		# Without a limit, minimizing slow inputs can take up the whole run.
		go test "$dir" -run '^$' -fuzz "^$target\$" -fuzztime "$time" -fuzzminimizetime 20x
	done
done
