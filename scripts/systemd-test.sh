#!/usr/bin/env bash
# Checks contrib/bcrb-node.service with systemd-analyze, which it installs on
# Debian if it is missing.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/debian.sh
source scripts/debian.sh

need_packages systemd
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# "systemd-analyze verify" needs the program to exist, but never runs it.
sed 's#^ExecStart=/usr/local/bin/bcrb-node #ExecStart=/bin/true #' contrib/bcrb-node.service >"$work/bcrb-node.service"

# A misspelt setting gives only a warning, so any output that names the unit counts as a failure.
if ! report=$(systemd-analyze verify "$work/bcrb-node.service" 2>&1) || [[ $report == *bcrb-node* ]]; then
	echo "$report" >&2
	exit 1
fi

# Go exits with status 2 at a panic, so no status may be exempt from restarting.
if ! grep -qxE 'Restart=(on-failure|always)' contrib/bcrb-node.service ||
	grep -E '^(RestartPreventExitStatus|SuccessExitStatus)=' contrib/bcrb-node.service >&2; then
	echo "the unit would not restart after a panic" >&2
	exit 1
fi
echo "systemd: 2 passed, 0 failed"
