//go:build unix

package main

import (
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
)

// checkout is the root of the repository. The names of pages are relative to it.
const checkout = "../.."

// checkoutFiles returns the text of every page and source file, by name.
var checkoutFiles = sync.OnceValue(func() map[string]string {
	files, root := map[string]string{}, os.DirFS(checkout)
	kinds := strings.Fields(".md .go .js .py .sh .yaml .conf .service")
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (name == ".git" || name == ".tools" || name == "dist"):
			return fs.SkipDir
		case slices.Contains(kinds, path.Ext(name)):
			text, err := fs.ReadFile(root, name)
			files[name] = string(text)
			return err
		}
		return nil
	})
	if err != nil {
		panic(err)
	}
	return files
})

func eachPage(visit func(name, text string)) {
	for name, text := range checkoutFiles() {
		if path.Ext(name) == ".md" {
			visit(name, text)
		}
	}
}

// isForUsers reports whether a page is in one of the folders for Start, Guides and Reference.
func isForUsers(name string) bool { return strings.HasPrefix(path.Dir(name), "docs/") }

// codeBlock captures the indentation, the language and the text of a fenced block.
var codeBlock = regexp.MustCompile("(?ms)^( *)```(\\w*)\n(.*?)^ *```$")

func prose(page string) string { return codeBlock.ReplaceAllString(page, "") }

// captures returns what the first group of a pattern matches, for each match.
func captures(pattern, text string) (all []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		all = append(all, match[1])
	}
	return all
}

// anchors returns the anchors that GitHub gives to a page's headings.
func anchors(page string) (all []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	for _, heading := range captures(`(?m)^#+ (.*)`, prose(page)) {
		all = append(all, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
	}
	return all
}

func TestManualLinks(t *testing.T) {
	files := checkoutFiles()
	check := func(from, file, anchor string) {
		if _, err := os.Stat(filepath.Join(checkout, file)); err != nil {
			t.Errorf("%s refers to %s, which does not exist", from, file)
		} else if anchor != "" && !slices.Contains(anchors(files[file]), anchor) {
			t.Errorf("%s refers to %s#%s, but that page has no such heading", from, file, anchor)
		}
	}
	eachPage(func(name, text string) {
		for _, link := range captures(`\]\(([^):]+)\)`, prose(text)) { // a link with a colon leaves the repository
			if file, anchor, _ := strings.Cut(link, "#"); file == "" {
				check(name, name, anchor)
			} else {
				check(name, path.Join(path.Dir(name), file), anchor)
			}
		}
		page, inDocs := strings.CutPrefix(name, "docs/")
		if inDocs && page != "README.md" && !strings.Contains(files["docs/README.md"], "]("+page+")") {
			t.Errorf("the manual's index lacks %s", name)
		}
	})
	for name, text := range files {
		for _, file := range captures(`\b(docs/[\w/-]+\.\w+)`, text) {
			check(name, file, "")
		}
	}
}

func TestManualTermsAreInTheGlossary(t *testing.T) {
	terms := captures(`(?m)^### (.*)`, strings.ToLower(checkoutFiles()["docs/start/glossary.md"]))
	eachPage(func(name, text string) {
		for _, word := range captures(`[\s(]\*(\w[\w ]*)\*`, strings.ToLower(prose(text))) {
			// A plural or a past tense begins with its term.
			isItsTerm := func(term string) bool { return strings.HasPrefix(word, term) && len(word) <= len(term)+2 }
			if isForUsers(name) && !slices.ContainsFunc(terms, isItsTerm) {
				t.Errorf("%s uses the term %q, which the glossary lacks", name, word)
			}
		}
	})
}

// TestManualExamples checks the code blocks, short of running them.
func TestManualExamples(t *testing.T) {
	unindent := func(text string) string { return regexp.MustCompile(`(?m)^[ \t]+`).ReplaceAllString(text, "") }
	var sources strings.Builder
	for name, text := range checkoutFiles() {
		if strings.HasPrefix(name, "examples/") || strings.HasPrefix(name, "cmd/") {
			sources.WriteString(unindent(text))
		}
	}
	eachPage(func(name, text string) {
		for _, block := range codeBlock.FindAllStringSubmatch(text, -1) {
			switch language, code := block[2], block[3]; {
			case language == "sh":
				for _, line := range captures(`(?m)(?:^|[ (])bcrb-node ([a-z-][^|&;#>)\n]*)`, code) {
					if err := parseCommandLine(line); err != nil {
						t.Errorf("%s: bcrb-node %s: %v", name, line, err)
					}
				}
			case language == "console" && !slices.ContainsFunc(sessions, func(s session) bool { return slices.Contains(s.pages, name) }):
				t.Errorf("%s has a console block, but is in none of the sessions that are run", name)
			case language == "go" || language == "js" || language == "diff":
				withoutAdditions := regexp.MustCompile(`(?m)^\+.*\n`).ReplaceAllString(code, "")
				if !strings.Contains(sources.String(), unindent(withoutAdditions)) {
					t.Errorf("%s shows code that is in no file of examples/ or cmd/:\n%s", name, code)
				}
			case language == "toml" && isForUsers(name):
				dir := t.TempDir()
				noError(t, os.WriteFile(filepath.Join(dir, home.ConfigFile), []byte(code), 0o600))
				if _, err := home.ReadConfig(dir); err != nil {
					t.Errorf("%s: %v", name, err)
				}
			}
		}
	})
}

// parseCommandLine checks the subcommand, the flags and the number of arguments.
func parseCommandLine(line string) error {
	cmd, args, err := newRootCommand().Find(captures(`("[^"]*"|'[^']*'|\S+)`, line))
	if err != nil {
		return err
	}
	if err := cmd.ParseFlags(args); err != nil {
		return err
	}
	return cmd.ValidateArgs(cmd.Flags().Args())
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
