# shellcheck shell=bash
# For the scripts that source this from the checkout's root.

# step COMMAND... runs the command, and says how long it took. It returns the command's status.
step() {
	local began=$SECONDS status=0
	echo "=== $*"
	"$@" || status=$?
	echo "=== $* took $((SECONDS - began)) s"
	return "$status"
}
