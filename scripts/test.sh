#!/usr/bin/env bash
# Runs every test of every module once.
set -euo pipefail
cd "$(dirname "$0")/.."

# Most tests wait for the network or the disk, so more run at once than there are cores.
export GOFLAGS="${GOFLAGS:-} -count=1 -p=3"
go test ./... -parallel 4
go test -C bench ./...
go test -C scripts/apicheck ./...
