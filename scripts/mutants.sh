#!/usr/bin/env bash
# Plants faults one at a time, and fails unless the tests catch every one.
# The work tree is never changed: the edits go to copies, through `go test -overlay`.
#
#   scripts/mutants.sh [--check] [--jobs N] [--done FILE] [NAME | scripts/mutants/FILE.sh]...
#
# --check  builds and runs nothing. It fails if a mutant's text or test is gone.
# --jobs   is how many mutants are tried at once: one for each core, unless given.
# --done   skips the mutants that FILE lists and adds each one caught, so a run can be resumed.
set -euo pipefail
cd "$(dirname "$0")/.."
shopt -s nullglob
LC_CTYPE=C # bash matches bytes much faster than characters

# Each mutant is a shell function in scripts/mutants, which uses these commands:
#   - `edit FILE OLD NEW` replaces a text that must occur exactly once in the file.
#   - `caught_by` names a test that must pass before the edits, and fail after them.
#   - `simulator PROMISE` requires that the simulator's seeds find that promise broken.
#   - `changes PROMISE` requires the same of the seeds that change the members.
for file in scripts/mutants/*.sh; do
	# shellcheck source=/dev/null
	source "$file"
done

declare -A edited # the text of each file that the present mutant has changed
declare -A tests  # for each package, the tests that the chosen mutants name, as a pattern

die() {
	echo "mutants.sh: $*" >&2
	exit 1
}

edit() {
	[[ -f $1 ]] || die "$name no longer applies: there is no $1; update the mutant"
	local text=${edited[$1]:-$(<"$1")}
	[[ $text == *"$2"* && $text != *"$2"*"$2"* ]] ||
		die "$name no longer applies: $1 must hold this exactly once; update the mutant"$'\n'"$2"
	edited[$1]=${text/"$2"/"$3"}
}

# caught_by PACKAGE TESTS [PATTERN [FLAG]...] runs the tests on the mutant. The mutant counts as caught only
# if a test fails and the output matches PATTERN. A compile error, a crash or a timeout does not count.
caught_by() {
	if [[ $mode == list ]]; then
		grep -qs "^func ${2%%/*}" /dev/null "$1"/*_test.go || die "$name no longer applies: $1 has no ${2%%/*}; update the mutant"
		tests[$1]+="|$2"
		return
	fi
	local pattern=${3:-'^--- FAIL: [A-Za-z0-9_]+'} out=$work/$name.out overlay failfast
	if grep -qsxF "$1" "$work/unsound" && ! go test -vet=off -run "$2" "$1" >"$out" 2>&1; then
		miss UNTRIED "$1 fails with no mutant"
		return
	fi
	overlay=$(write_overlay)
	# Stop at the first failure. If that test does not print the pattern, run all the tests.
	for failfast in true false; do
		go test -overlay "$overlay" -vet=off -count=1 -failfast=$failfast -timeout 5m -run "$2" "$1" "${@:4}" >"$out" 2>&1 || true
		grep -q '^--- FAIL' "$out" || break
		if grep -Eq "$pattern" "$out"; then
			printf 'caught    %-40s %4d s  %s: %s\n' "$name" $SECONDS "${1#./}" "$(grep -aEom1 "$pattern" "$out" | sed -n '1{s/^--- FAIL: //;p}')"
			SECONDS=0
			return
		fi
	done
	if grep -q -e '\[build failed\]' -e '\[setup failed\]' "$out"; then
		miss UNTRIED "it does not compile; update the mutant"
	else
		miss SURVIVED "${1#./}"
	fi
}

seeds() { caught_by ./internal/lab/sim "$1" "($2) broke in [0-9]+ of [0-9]+ seeds" -until "$2"; }
simulator() { seeds TestSeeds/fixed "$1"; }
changes() { seeds TestSeeds/changing "$1"; }
coin_scheduler() { caught_by ./internal/lab/sim TestASchedulerThatSeesTheCoin "$1"; }

write_overlay() {
	local file copy entries=
	for file in "${!edited[@]}"; do
		copy=$work/$name.${file//\//_}
		printf '%s\n' "${edited[$file]}" >"$copy"
		entries+=",\"$file\":\"$copy\""
	done
	echo "{\"Replace\":{${entries#,}}}" >"$work/$name.json"
	echo "$work/$name.json"
}

miss() {
	printf '%-9s %-40s %s\n%s\n' "$1" "$name" "$2" "$(head -n 20 "$out" | sed 's/^/    /')"
	caught=0
}

# The script runs each parallel job by calling itself with one of these two options.
case ${1:-} in
--unmutated) # WORK PACKAGE TESTS: checks that the tests pass with no mutant, once for each package
	out=$(go test -vet=off -timeout 30m -run "$4" "$3" 2>&1) && exit
	echo "$3" >>"$2/unsound"
	die "$3 fails with no mutant:"$'\n'"$out"
	;;
--plant) # WORK DONE NAME
	mode=plant work=$2 name=$4 caught=1
	"mutant_$name"
	((caught)) && echo "$name" >>"$3"
	exit
	;;
esac

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

names_in() { sed -n 's/^mutant_\(.*\)() {$/\1/p' "$@"; }

check=0 jobs=$(nproc) done=$work/done names=
while (($#)); do
	case $1 in
	--check) check=1 ;;
	--jobs) jobs=${2:?--jobs needs a number} && shift ;;
	--done) done=${2:?--done needs a file} && shift ;;
	*.sh) names+=$(names_in "scripts/mutants/${1##*/}")$'\n' ;;
	*)
		if ! declare -F "mutant_$1" >/dev/null; then
			printf 'There is no mutant "%s". The usage is at the top of %s, and the names are:\n' "$1" "$0" >&2
			names_in scripts/mutants/*.sh >&2
			exit 2
		fi
		names+=$1$'\n'
		;;
	esac
	shift
done
mapfile -t chosen < <(printf %s "${names:-$(names_in scripts/mutants/*.sh)}" | awk '!seen[$0]++')
touch "$done"
not_caught() { printf '%s\n' "${chosen[@]}" | grep -vxFf "$done" || true; }

mode=list
for name in $(not_caught); do
	edited=()
	"mutant_$name"
done
if ((check)); then
	echo "all ${#chosen[@]} mutants still apply"
	exit
fi

for package in "${!tests[@]}"; do
	printf '%s\0' "$package" "${tests[$package]#|}"
done | xargs -0 -r -n 2 -P "$jobs" scripts/mutants.sh --unmutated "$work" || true
not_caught | xargs -r -n 1 -P "$jobs" scripts/mutants.sh --plant "$work" "$done" || true

[[ -z $(not_caught) ]] || die "these were not caught: $(not_caught | xargs)"
[[ ! -f $work/unsound ]] || die "tests failed with no mutant in: $(xargs <"$work/unsound")"
echo "all ${#chosen[@]} mutants caught in $SECONDS s"
