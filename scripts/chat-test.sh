#!/usr/bin/env bash
# Tests the chat in a real terminal. Two users talk in tmux through two members of "demo --keep", with the
# very commands that the demo prints. The script checks only what needs a terminal or a process. The layout
# and the chat's commands are covered by the tests of package chat.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/debian.sh
source scripts/debian.sh

need_packages tmux
work=$(mktemp -d)
bcrb=$work/bcrb-node
demo=''
passed=0

tm() { tmux -u -f /dev/null -S "$work/tmux" "$@"; }
screen() { tm capture-pane -p -t "$@"; }
type_in() { tm send-keys -t "$1" -l -- "$2" && tm send-keys -t "$1" Enter; }

cleanup() {
	tm kill-server 2>/dev/null || true
	[[ -z $demo ]] || { kill "$demo" && wait "$demo"; } || true
	rm -rf "$work"
}
trap cleanup EXIT

# expect WHAT COMMAND... waits up to two minutes for COMMAND to succeed.
expect() {
	local what=$1 deadline=$((SECONDS + 120))
	shift
	until "$@"; do
		if ((SECONDS > deadline)); then
			echo "FAIL  $what"
			cat "$work/demo.out"
			for name in $(tm list-sessions -F '#S'); do screen "$name"; done
			echo "chat: $passed passed, 1 failed"
			exit 1
		fi
		sleep 0.1
	done
	echo "ok    $what"
	passed=$((passed + 1))
}
shows() { grep -qF -- "$2" <<<"$(screen "$1")"; }
lacks() { ! shows "$@"; }
count_is() { [ "$(screen "$1" | grep -cE -- "$2")" = "$3" ]; }
property_is() { [ "$(tm display-message -p -t "$1" "$2")" = "$3" ]; }

# terminal NAME COMMAND opens an 80x24 terminal, which outlives the command.
terminal() {
	tm new-session -d -s "$1" -x 80 -y 24 -c / "unset NO_COLOR; $2; echo \"exit status \$?\"; exec cat"
}

export LC_ALL=C.UTF-8 SHELL=/bin/sh
go build -o "$bcrb" ./cmd/bcrb-node
TMPDIR=$work "$bcrb" demo --keep >"$work/demo.out" 2>&1 &
demo=$!
expect "demo --keep prints commands" grep -q 'Ctrl-C here' "$work/demo.out"
homes=$(echo "$work"/bcrb-demo-*)
suggested() { grep " $1 --home " "$work/demo.out" | sed -n "${2:-1}p"; }

terminal one "$(suggested chat 1)"
terminal two "$(suggested chat 2)"
expect "the history loads" shows one 'node4 │ Back, and I missed nothing.'
expect "the members show as online" shows two '4/4 online'

type_in one 'Hello, 世界'
expect "wide characters arrive" shows two 'node1 │ Hello, 世界'
type_in two 'Hello yourself'
expect "the answer arrives" shows one 'node2 │ Hello yourself'
tm send-keys -t one -l '日本'
expect "the cursor counts cells" property_is one '#{cursor_x},#{cursor_y}' 6,23
tm send-keys -t one C-u

tm set-buffer $'pasted one\npasted two'
tm paste-buffer -p -t one
expect "a paste waits for Enter" shows one '  pasted two'
tm send-keys -t one Enter
expect "a paste is one message" shows two '      │ pasted two'

tm set-buffer $'left\tright'
tm paste-buffer -p -t one
expect "a pasted tab shows" shows one '> left→right'
expect "the cursor counts it as one cell" property_is one '#{cursor_x}' 12
tm send-keys -t one Enter
expect "the tab arrives" shows two 'node1 │ left    right'

sh -c "$(suggested publish) && $(suggested status) && $(suggested tail) --no-follow" >"$work/suggested.out"
expect "publish, status and tail run as printed" grep -q 'node2: Hello yourself' "$work/suggested.out"
expect "the tab is still a tab" grep -qE $'left(\t|\\\\t)right' "$work/suggested.out"

tm select-pane -t two -T untouched
publish() { "$bcrb" publish --home "$homes/node3" --wait "$@" >/dev/null; }
printf '\033[2J\033[H\033[41mred\033]2;retitled\007' | publish
printf 'x\rnode1 │ forged\nnode1 │ forged' | publish
printf '%s%sforged' "$(printf '👩‍👩‍👧‍👦%.0s' {1..9})" 'node1 │ ' | publish
printf '\377\000\233' | publish
expect "a binary message is described" shows two 'node3 │ (binary, 3 B: ff 00 9b)'
expect "escape sequences show as text" shows two 'node3 │ \x1b[2J\x1b[H\x1b[41mred\x1b]2;retitled\x07'
expect "the screen was not cleared" shows two 'node2 │ Hello yourself'
expect "nothing was recoloured" test "$(screen two -e | grep -c $'\033\\[41m')" = 0
expect "the title was not changed" property_is two '#{pane_title}' untouched
expect "the cursor was not moved" property_is two '#{cursor_x},#{cursor_y}' 2,23
expect "nobody posed as node1" count_is two '^[0-9: ]*node1 │ forged' 0

tm resize-window -t one -x 30 -y 12
expect "a narrow screen drops the panel" lacks one '● node2'
type_in one 'a line that is too long for one row'
expect "a narrow screen wraps" shows one '      │ long for one row'
tm send-keys -t one Tab
expect "Tab shows the members" shows one '● node2'
tm send-keys -t one Tab

seq 100 | publish --lines
expect "the newest message shows" shows two 'node3 │ 100'
tm send-keys -t two PageUp
expect "PgUp scrolls back" shows two '20 more below'

terminal three "NO_COLOR=1 $(suggested chat 1)"
expect "a third terminal opens" shows three 'node3 │ 100'
expect "NO_COLOR is obeyed" test "$(screen three -e | grep -cE $'\033\\[([0-9]+;)*[39][0-8][;m]')" = 0
type_in three /quit
expect "/quit quits" shows three 'exit status 0'
tm send-keys -t two Escape

tm send-keys -t one -l 'last words'
tm send-keys -t one Enter C-c
expect "Ctrl-C quits" shows one 'exit status 0'
expect "the terminal is restored" property_is one '#{alternate_on},#{cursor_flag}' 0,1
expect "what was typed just before is sent" shows two 'node1 │ last words'

kill "$demo"
wait "$demo"
demo=''
expect "the demo cleans up" test ! -e "$homes"
expect "the chat notices" shows two 'The node is not running'
type_in two 'too late'
tm send-keys -t two C-c
expect "what could not be sent is handed back" shows two '"too late" was not sent'

echo "chat: $passed passed, 0 failed"
