#!/usr/bin/env bash
# Runs go vet and golangci-lint on every module, tests included. The linter is
# built into .tools on first use, so that it stays out of go.mod.
set -euo pipefail
cd "$(dirname "$0")/.."

version=v2.15.0
tools=$PWD/.tools/golangci-lint-$version
[ -x "$tools/golangci-lint" ] || GOBIN=$tools go install "github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$version"

for module in . bench scripts/apicheck; do
	(cd "$module" && go vet ./... && "$tools/golangci-lint" run --allow-serial-runners ./...)
done
