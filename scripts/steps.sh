# shellcheck shell=bash
# A helper for running and timing steps. Other scripts source this file from the checkout's root.

# step COMMAND... runs the command, and says how long it took. It returns the command's status.
step() {
	local began=$SECONDS status=0
	echo "=== $*"
	"$@" || status=$?
	echo "=== $* took $((SECONDS - began)) s"
	return "$status"
}
