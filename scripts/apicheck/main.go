// Apicheck lists the changes between two checkouts of a module that could break a program, and fails if there
// are any. scripts/api-test.sh runs it. It is a module of its own, to keep its dependencies out of the
// product's.
//
// The comparison is done by apidiff, which knows a type of another package only by its path and name. On its
// own, apidiff would miss any change to an internal type that a public package exposes, and would report a
// move of that type as a break. So apicheck gives it all the public packages as one package, with a copy of
// each such type.
package main

import (
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: apicheck OLD-FOLDER NEW-FOLDER")
	}
	found, names, err := breaks(os.Args[1], os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	if len(found) > 0 {
		log.Fatalf("these changes break programs; keep the old form beside the new one:\n  %s", strings.Join(found, "\n  "))
	}
	fmt.Printf("all %d public names are kept\n", names)
}

// breaks returns the incompatible changes, and how many public names the old module has.
func breaks(oldDir, newDir string) (found []string, names int, err error) {
	before, err := load(oldDir)
	if err != nil {
		return nil, 0, err
	}
	if len(before.generic) > 0 {
		return nil, 0, fmt.Errorf("the release exposes %s, and apicheck must first be taught to copy generics", before.generic[0])
	}
	after, err := load(newDir)
	if err != nil {
		return nil, 0, err
	}
	for _, change := range apidiff.Changes(before.pkg, after.pkg).Changes {
		if !change.Compatible {
			found = append(found, strings.ReplaceAll(change.Message, exportedMark, ""))
		}
	}
	return found, before.pkg.Scope().Len(), nil
}

func load(dir string) (*surface, error) {
	all, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedModule}, "./...")
	if err != nil {
		return nil, err
	}
	var paths []string
	for _, p := range all {
		if p.Name != "main" && p.Module != nil && !slices.Contains(strings.Split(p.PkgPath, "/"), "internal") {
			paths = append(paths, p.PkgPath)
		}
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s has no public Go package", dir)
	}
	public, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedModule | packages.NeedTypes}, paths...)
	if err != nil {
		return nil, err
	}
	if packages.PrintErrors(public) > 0 {
		return nil, errors.New(dir + " does not compile")
	}
	s := newSurface(public[0].Module.Path)
	for _, p := range public {
		s.add(p.Types)
	}
	return s, nil
}
