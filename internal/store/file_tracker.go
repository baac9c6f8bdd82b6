package store

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// A tracker knows which files the store has, and notices when someone else deletes,
// moves or replaces them. The system would not say so: writes to an open file go on
// succeeding after it has lost its name, though no later run could find them.
type fileTracker struct {
	folders []*pinned // outermost first

	mu    sync.Mutex
	files map[string]*pinned // by path; nil for a file that is not open for writing

	listed map[string]time.Time // by folder, its time of change when last found complete; watch's alone
}

// A pinned file or folder is held open, so nothing else can take on its identity.
type pinned struct {
	path    string
	info    fs.FileInfo
	written atomic.Int64 // the least size that it can have
}

func pin(path string) (*pinned, error) {
	info, err := os.Stat(path)
	return &pinned{path: path, info: info}, err
}

func displaced(path, how string) error { return fmt.Errorf("%w: %s was %s", ErrDisplaced, path, how) }

// check is nil if a shortage keeps it from looking; there will be another.
func (p *pinned) check() error {
	written := p.written.Load()
	if osfile.IsSurelyAt(p.path, p.info, written) {
		return nil
	}
	info, err := os.Stat(p.path)
	switch {
	case isMissing(err) || errors.Is(err, syscall.ENOTDIR):
		return displaced(p.path, "deleted or moved")
	case osfile.IsTransient(err):
		return nil
	case err != nil:
		return err
	case !os.SameFile(info, p.info):
		return displaced(p.path, "replaced")
	case info.Size() < written:
		return displaced(p.path, "overwritten")
	}
	return nil
}

func newFileTracker(dir string) (*fileTracker, error) {
	p := &fileTracker{files: map[string]*pinned{}, listed: map[string]time.Time{}}
	for _, path := range foldersOf(dir) {
		folder, err := pin(path)
		if err != nil {
			return nil, err
		}
		p.folders = append(p.folders, folder)
		entries, err := os.ReadDir(path)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			p.add(filepath.Join(path, entry.Name()), nil)
		}
	}
	return p, nil
}

var numberedFile = regexp.MustCompile(`^(\d{6,}\.(seg|sst|log)|MANIFEST-\d+|marker\.[a-z-]+\.\d+\.(\d+|MANIFEST-\d+))$`)

// isNeeded tells the files without which data is lost from locks, and from strangers
// such as an operator's log, which may come and go.
func isNeeded(name string) bool { return name == labelFile || numberedFile.MatchString(name) }

func (p *fileTracker) add(path string, open *pinned) {
	if isNeeded(filepath.Base(path)) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.files[path] = open
	}
}

// closed keeps a file's name, but no longer its identity.
func (p *fileTracker) closed(file *pinned) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.files[file.path] == file {
		p.files[file.path] = nil
	}
}

// forget comes before the store makes, renames or removes a file. It refuses in
// folders that have been swapped, which may hold another store.
func (p *fileTracker) forget(paths ...string) error {
	if err := p.checkFolders(); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, path := range paths {
		delete(p.files, path)
	}
	return nil
}

func (p *fileTracker) checkFolders() error {
	for _, folder := range p.folders {
		if err := folder.check(); err != nil {
			return outermostMissing(folder.path, err)
		}
	}
	return nil
}

// outermostMissing names the home, say, if it is that which has gone.
func outermostMissing(path string, err error) error {
	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		if _, statErr := os.Lstat(path); !isMissing(statErr) {
			break
		}
		err = displaced(path, "deleted or moved")
	}
	return err
}

// checkFile looks at one file, unless the store has since let go of it.
func (p *fileTracker) checkFile(path string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	open, known := p.files[path]
	if open != nil {
		return open.check()
	}
	if _, err := os.Lstat(path); known && isMissing(err) {
		return displaced(path, "deleted or moved")
	}
	return nil
}

// check looks at the folders, at the files being written, and at all other files in
// the folders that are not among those to skip.
func (p *fileTracker) check(skip map[string]bool) error {
	if err := p.checkFolders(); err != nil {
		return err
	}
	p.mu.Lock()
	known := maps.Clone(p.files)
	p.mu.Unlock()
	for path, open := range known {
		if open == nil && skip[filepath.Dir(path)] {
			continue
		}
		if err := p.checkFile(path); err != nil {
			return err
		}
	}
	return nil
}

// unchanged returns the folders in which no name has come or gone since the last call.
func (p *fileTracker) unchanged() map[string]bool {
	same := map[string]bool{}
	for _, folder := range p.folders {
		info, err := os.Stat(folder.path)
		if err != nil {
			continue
		}
		changed := info.ModTime()
		same[folder.path] = changed.Equal(p.listed[folder.path])
		// File times are coarse, so a second change may share the time of a recent one.
		if time.Since(changed).Abs() > coarsestFileTime {
			p.listed[folder.path] = changed
		}
	}
	return same
}

// watch fails the store once it is out of place, even if nothing is being written.
func (s *Store) watch() {
	ticker := time.NewTicker(fileCheckInterval)
	defer ticker.Stop()
	for {
		select {
		case <-s.retrier.closing:
			return
		case <-ticker.C:
		}
		if err := s.tracker.check(s.tracker.unchanged()); err != nil {
			_ = s.fail(err)
			return
		}
	}
}
