#!/usr/bin/env bash
# Fails if a Go program written against any release could no longer compile, or if a route,
# parameter or field in a release's description of the HTTP API is gone.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/releases.sh
source scripts/releases.sh

go build -C scripts/apicheck -buildvcs=false -o "$PWD/.tools/apicheck" .
for release in "${releases[@]}"; do
	old=$(release_source "$release")
	echo "against release ${release:0:7}"
	.tools/apicheck "$old" .
	if [[ -f $old/docs/openapi.yaml ]]; then
		go test ./node/server -run TestOpenAPIKeepsWhatWasReleased -released "$old/docs/openapi.yaml"
	fi
done
