package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/cmd/bcrb-node/internal/chat"
)

// A commandFilter reads the input of a chat without a full screen. It carries out commands such as /quit, and
// returns all other lines from Read, to be sent as messages.
type commandFilter struct {
	cmd     *cobra.Command
	typed   bool // the input is a terminal
	in      *bufio.Reader
	out     bytes.Buffer
	midLine bool // in the middle of a line that is too long to be a command
	err     error
}

func newCommandFilter(cmd *cobra.Command) *commandFilter {
	return &commandFilter{cmd: cmd, typed: isTerminal(cmd.InOrStdin()), in: bufio.NewReaderSize(cmd.InOrStdin(), readSize)}
}

func (f *commandFilter) Read(p []byte) (int, error) {
	for f.err == nil && (f.out.Len() == 0 || f.holdsLine()) {
		f.readLine()
	}
	if f.out.Len() == 0 {
		return 0, f.err
	}
	return f.out.Read(p)
}

// holdsLine reports whether a line can be read without waiting.
func (f *commandFilter) holdsLine() bool {
	buffered, _ := f.in.Peek(f.in.Buffered())
	return bytes.IndexByte(buffered, '\n') >= 0
}

func (f *commandFilter) readLine() {
	line, err := f.in.ReadSlice('\n')
	goesOn := errors.Is(err, bufio.ErrBufferFull)
	if !goesOn {
		f.err = err
	}
	if f.midLine || goesOn {
		f.out.Write(line)
	} else {
		f.handleLine(string(line))
	}
	f.midLine = goesOn
}

func (f *commandFilter) handleLine(line string) {
	action, text := chat.Interpret(line)
	if !f.typed && !namesCommand(line) {
		action, text = chat.Send, line // in piped input, a line such as /tmp is text and not a mistyped command
	}
	switch action {
	case chat.Send:
		f.out.WriteString(text)
	case chat.Help:
		fmt.Fprintln(f.cmd.ErrOrStderr(), chat.CommandHelp)
	case chat.Unknown:
		notef(f.cmd, "%s", chat.UnknownCommand)
	case chat.Quit:
		if !f.typed {
			notef(f.cmd, "the input ends at /quit; 'bcrb-node publish --lines' takes no commands")
		}
		f.err = io.EOF
	}
}

// namesCommand reports whether line is nothing but a known command, after any number of slashes.
func namesCommand(line string) bool {
	word := strings.TrimSpace(line)
	if !strings.HasPrefix(word, "/") || strings.ContainsAny(word, " \t") {
		return false
	}
	action, _ := chat.Interpret("/" + strings.TrimLeft(word, "/"))
	return action == chat.Quit || action == chat.Help
}
