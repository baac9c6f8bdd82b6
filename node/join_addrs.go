package node

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// adoptAddrs merges addresses from the file given to WithJoin into the home's own file of the same group. It
// applies only the edits that were made in the given file since it was last passed to WithJoin. So edits that
// were made directly in the home's file survive too. It returns the group that the node is to run in.
func (j joinSettings) adoptAddrs(dir string, self int, current *keys.Group) (*keys.Group, error) {
	path := filepath.Join(dir, home.GroupFile)
	if isSameFile(path, j.file) {
		return current, nil
	}
	last := home.ReadLastJoin(dir)
	merged, edited, news := current, false, false
	for i, m := range j.offered.Members() {
		before, ours := addrsOf(m, last), current.Member(i).Addrs
		news = news || !sameAddrs(before, m.Addrs)
		addrs := mergeAddrs(before, m.Addrs, ours)
		if sameAddrs(addrs, ours) {
			continue
		}
		var err error
		if merged, err = merged.WithAddrs(i, addrs); err != nil {
			return nil, fmt.Errorf("in %s and %s together, %w", j.file, path, err)
		}
		edited = true
	}
	// Write the home's group file first, and only then record the given file's addresses as seen. After a
	// crash between the two writes, the next start merges the same edits again, with the same result.
	if edited {
		if err := home.WriteFile(path, merged.Marshal(), 0o644); err != nil {
			return nil, err
		}
	}
	if news {
		if err := home.WriteLastJoin(dir, j.offered); err != nil {
			return nil, err
		}
	}

	// An outdated address of another member costs only a failed dial. An outdated address of this member could
	// keep it from listening. So for this member, the node runs with the addresses in the file given to
	// WithJoin, without merging.
	offered, kept := j.offered.Member(self).Addrs, merged.Member(self).Addrs
	if len(offered) == 0 || sameAddrs(offered, kept) {
		return merged, nil
	}
	log.Errorf("this member's addresses are %s in %s, which counts now, but %s in %s, which counts without it; make the two agree",
		offered, j.file, kept, path)
	return merged.WithAddrs(self, offered)
}

// mergeAddrs returns the list ours, with the edits that turned the list before into the list now: it adds the
// addresses that were added, and removes those that were removed. If before is empty, the result has all the
// addresses of both now and ours.
func mergeAddrs(before, now, ours []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	added, removed := without(now, before), without(before, now)
	return slices.Concat(without(ours, removed), without(added, ours))
}

func without(addrs, unwanted []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	return slices.DeleteFunc(slices.Clone(addrs), func(a multiaddr.Multiaddr) bool { return multiaddr.Contains(unwanted, a) })
}

func sameAddrs(a, b []multiaddr.Multiaddr) bool {
	return len(without(a, b)) == 0 && len(without(b, a)) == 0
}

func addrsOf(m keys.Member, among []keys.Member) []multiaddr.Multiaddr {
	for _, other := range among {
		if other.ID == m.ID {
			return other.Addrs
		}
	}
	return nil
}

func isSameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
