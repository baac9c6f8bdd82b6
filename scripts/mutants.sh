#!/usr/bin/env bash
# Plants faults one at a time, and fails unless the tests catch every one.
# The work tree is never changed: the edits go to copies, through `go test -overlay`.
#
#   scripts/mutants.sh [--check] [NAME]...
#
# --check builds and runs nothing. It fails if a mutant's text or test is gone.
set -euo pipefail
cd "$(dirname "$0")/.."

# Each mutant is a function. `edit FILE OLD NEW` replaces a text that must occur
# exactly once. `caught_by` names a test that must pass before the edits and fail
# after them; `simulator PROMISE` asks that the quick seeds see that promise break, and
# `changes PROMISE` asks it of those with changes of members.
for file in scripts/mutants/*.sh; do
	# shellcheck source=/dev/null
	source "$file"
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

die() {
	echo "mutants.sh: $*" >&2
	exit 1
}

edit() {
	local copy=$work/edited/$1 text
	[[ -f $1 ]] || die "$name no longer applies: there is no $1; update the mutant"
	mkdir -p "$(dirname "$copy")"
	[[ -f $copy ]] || cp "$1" "$copy"
	text=$(<"$copy")
	[[ $text == *"$2"* && ${text#*"$2"} != *"$2"* ]] ||
		die "$name no longer applies: $1 must hold this exactly once; update the mutant"$'\n'"$2"
	printf '%s\n' "${text%%"$2"*}$3${text#*"$2"}" >"$copy"
}

write_overlay() {
	local file separator=
	printf '{"Replace":{'
	while read -r file; do
		printf '%s"%s":"%s"' "$separator" "${file#"$work/edited/"}" "$file"
		separator=,
	done < <(find "$work/edited" -type f)
	printf '}}\n'
}

# caught_by PACKAGE TESTS [PATTERN [FLAG]...]: only a failed test is a catch, and its output
# must match PATTERN. A compile error, a crash or a timeout is none.
caught_by() {
	local pattern=${3:-'^--- FAIL: [A-Za-z0-9_]+'} out=$work/out
	grep -qs "^func ${2%%/*}" "$1"/*_test.go || die "$name no longer applies: $1 has no ${2%%/*}; update the mutant"
	((!check)) || return 0
	if [[ $sound != *"[$1 $2]"* ]]; then
		go test -run "$2" "$1" >"$out" 2>&1 || die "$1 fails with no mutant:"$'\n'"$(<"$out")"
		sound+="[$1 $2]"
	fi
	write_overlay >"$work/overlay.json"
	go test -overlay "$work/overlay.json" -vet=off -count=1 -timeout 5m -run "$2" "$1" "${@:4}" >"$out" 2>&1 || true
	if grep -q -e '\[build failed\]' -e '\[setup failed\]' "$out"; then
		die "$name does not compile; update the mutant"$'\n'"$(<"$out")"
	elif grep -q '^--- FAIL' "$out" && grep -Eq "$pattern" "$out"; then
		printf 'caught    %-36s %s: %s\n' "$name" "${1#./}" \
			"$(grep -Eo "$pattern" "$out" | sed 's/^--- FAIL: //' | awk 'NR <= 2 { printf "%s%s", s, $0; s = ", " }')"
	else
		printf 'SURVIVED  %-36s %s\n' "$name" "${1#./}"
		head -n 20 "$out" | sed 's/^/    /'
		survivors=$((survivors + 1))
	fi
}

simulator() { caught_by ./internal/lab/sim TestQuickSeeds "($1) broke in [0-9]+ of [0-9]+ seeds"; }
changes() { caught_by ./internal/lab/sim/epochs TestQuickSeeds "($1) broke in [0-9]+ of [0-9]+ seeds"; }
coin_scheduler() { caught_by ./internal/lab/sim/epochs TestASchedulerThatSeesTheCoin "$1"; }

check=0
if [[ ${1:-} == --check ]]; then
	check=1
	shift
fi

all=$(sed -n 's/^mutant_\(.*\)() {$/\1/p' scripts/mutants/*.sh)
for name in "$@"; do
	if ! declare -F "mutant_$name" >/dev/null; then
		printf 'Usage: scripts/mutants.sh [--check] [NAME]...\nThere is no mutant "%s". The names are:\n%s\n' "$name" "$all" >&2
		exit 2
	fi
done

sound= survivors=0 planted=0
for name in ${*:-$all}; do
	rm -rf "$work/edited"
	"mutant_$name"
	planted=$((planted + 1))
done
if ((check)); then
	echo "all $planted mutants still apply"
	exit
fi
((survivors == 0)) || die "$survivors of $planted mutants survived"
echo "all $planted mutants caught in $SECONDS s"
