//go:build linux

package main

import (
	"path/filepath"
	"strings"
	"time"
)

// firstCeremony forms a group as operators do. Only the first member has an address in the group file.
func firstCeremony(g *group) {
	const target = 2 * time.Minute
	file := filepath.Join(g.dir, "group.toml")
	var lines []string
	for i := range *nodes {
		m := g.recruit("", i == 0)
		m.Flags = append(m.Flags, "--join", file)
		g.members, lines = append(g.members, m), append(lines, m.line)
	}
	write := command(g.ctx, *binary, "group", "--name", "ceremony", "--out", file)
	write.Stdin = strings.NewReader(strings.Join(lines, "\n"))
	must(output(write))

	began := time.Now()
	g.start(g.members...)
	ready := since(began)
	g.last().run("publish", "hello")
	for _, m := range g.members {
		if got := m.run("tail", "--raw", "--count", "1"); got != "hello" {
			failf("%s delivered %q", m.Name, got)
		}
	}
	report(since(began) < target, "%d processes: all ready after %v, all delivered after %v (target: %v)", *nodes, ready, since(began), target)
}
