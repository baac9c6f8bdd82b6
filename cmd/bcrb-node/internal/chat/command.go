package chat

import (
	"regexp"
	"strings"
)

// An Action is what a user asks for by entering a text.
type Action int

// The actions.
const (
	Send Action = iota
	Quit
	Help
	Unknown // the text looks like a command, but is not one
)

// KeyHelp lists the keys of the full-screen chat, one on each line.
const KeyHelp = `Enter               send
Alt-Enter, Ctrl-J   start a new line in the same message
PgUp, PgDn, arrows  scroll through the whole history
Esc                 return to the newest message
Tab                 show or hide the members
Ctrl-C              quit`

// CommandHelp lists the commands, one on each line.
const CommandHelp = `/help               show this
/quit               quit
//word              send /word`

// commandPattern matches a command: a single line that starts with a slash and a whole word. Paths,
// multiaddrs and pasted code do not match, and so are sent as they are.
var commandPattern = regexp.MustCompile(`^\s*(/+)([A-Za-z]+|\?)(?:[ \t]+(\S.*))?\s*$`)

// Interpret returns the action that the entered text asks for. For [Send], it also returns the text to send.
func Interpret(entered string) (Action, string) {
	match := commandPattern.FindStringSubmatch(entered)
	if match == nil {
		return Send, entered
	}
	slashes, word, rest := match[1], strings.ToLower(match[2]), match[3]
	switch {
	case len(slashes) > 1:
		return Send, strings.Replace(entered, "/", "", 1)
	case word == "help" || word == "?":
		return Help, ""
	case (word == "quit" || word == "exit") && rest == "":
		return Quit, ""
	}
	return Unknown, ""
}

// UnknownCommand is shown to a user who has entered a text that looks like a command, but is not one.
const UnknownCommand = "Not sent: the commands are /help and /quit. To send this as text, start it with two slashes."
