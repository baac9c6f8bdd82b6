package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// machinePrefix begins the line of a run's output that describes the machine.
const machinePrefix = "Measured on "

func describeMachine() string {
	model, err := rig.ProcField("/proc/cpuinfo", "model name")
	if err != nil {
		model = runtime.GOARCH
	}
	return fmt.Sprintf("%s%s with %d cores (%s), Linux and %s.\n",
		machinePrefix, time.Now().Format(time.DateOnly), runtime.NumCPU(), model, runtime.Version())
}

// markdown formats rows of cells as a Markdown table, with the headings in the first row. It aligns the
// columns, so that the table also reads well in a terminal.
func markdown(rows [][]string) string {
	rule := append([]string{"---"}, slices.Repeat([]string{"--:"}, len(rows[0])-1)...)
	var text strings.Builder
	columns := tabwriter.NewWriter(&text, 0, 0, 1, ' ', 0)
	for _, row := range slices.Insert(rows, 1, rule) {
		fmt.Fprintf(columns, "| %s\t|\n", strings.Join(row, "\t| "))
	}
	_ = columns.Flush() // a Builder cannot fail
	return text.String()
}

// rewrite replaces the part of a page that lies between the two comments with the given name.
func rewrite(path, name, text string) error {
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	begin, end := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
	before, inside, _ := strings.Cut(string(page), begin)
	_, after, found := strings.Cut(inside, end)
	if !found {
		return fmt.Errorf("%s lacks the lines %s and %s", path, begin, end)
	}
	return os.WriteFile(path, []byte(before+begin+"\n\n"+text+"\n"+end+after), 0o644)
}
