#!/usr/bin/env bash
# Runs the tests of every module, and the product's again under the race detector.
set -euo pipefail
cd "$(dirname "$0")/.."

go test ./...
go test -C bench ./...
go test -C scripts/apicheck ./...
# A seed with changes of members runs on one goroutine, and would take ten times as long.
mapfile -t packages < <(go list ./... | grep -v /lab/sim/epochs)
CGO_ENABLED=1 go test -race -timeout 15m "${packages[@]}"
