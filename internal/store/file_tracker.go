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

// A fileTracker knows which files the store has, and notices when someone else deletes, moves or replaces
// one. The operating system would not report that: writes to an open file keep succeeding after the file has
// lost its name, although no later run could find the data.
type fileTracker struct {
	folders []*pinned // outermost first

	mu    sync.Mutex
	files map[string]*pinned // by path; the value is nil if the file is not open for writing

	listed map[string]time.Time // by folder, its modification time at the last full check; only for watch
}

// A pinned is a file or folder that the store holds open. While it is open, no other file can get its inode
// number, so comparing that number detects a replacement.
type pinned struct {
	path    string
	info    fs.FileInfo
	written atomic.Int64 // the size that the file must have at least
}

func pin(path string) (*pinned, error) {
	info, err := os.Stat(path)
	return &pinned{path: path, info: info}, err
}

func displaced(path, how string) error { return fmt.Errorf("%w: %s was %s", ErrDisplaced, path, how) }

// check returns an error if the path no longer leads to this file, or the file has been truncated. If a lack of
// file descriptors or memory prevents the check, it returns nil, because another check will follow.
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

// isNeeded reports whether losing a file of this name would lose data. Lock files and unrelated files, such
// as an operator's log, may come and go.
func isNeeded(name string) bool { return name == labelFile || numberedFile.MatchString(name) }

func (p *fileTracker) add(path string, open *pinned) {
	if isNeeded(filepath.Base(path)) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.files[path] = open
	}
}

// closed records that the store has closed a file. From then on the tracker checks only that its name exists.
func (p *fileTracker) closed(file *pinned) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.files[file.path] == file {
		p.files[file.path] = nil
	}
}

// forget stops tracking some paths. The store calls it before it creates, renames or removes a file. It fails
// if one of the store's folders has been replaced, because the store would then change files in a folder that
// may belong to another store.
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

// outermostMissing returns an error that names the outermost missing folder on the way to path, such as the
// whole home. If path itself exists, it returns err.
func outermostMissing(path string, err error) error {
	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		if _, statErr := os.Lstat(path); !isMissing(statErr) {
			break
		}
		err = displaced(path, "deleted or moved")
	}
	return err
}

// checkFile checks one file, unless the store has stopped tracking it meanwhile.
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

// check checks the folders, the files that are open for writing, and all other files except those in the
// folders listed in skip.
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

// unchanged returns the folders in which no file has been added, renamed or removed since the last call.
func (p *fileTracker) unchanged() map[string]bool {
	same := map[string]bool{}
	for _, folder := range p.folders {
		info, err := os.Stat(folder.path)
		if err != nil {
			continue
		}
		changed := info.ModTime()
		same[folder.path] = changed.Equal(p.listed[folder.path])
		// File times are coarse, so a second change may get the same time as a recent one. Trust a time only
		// once it is old enough.
		if time.Since(changed).Abs() > coarsestFileTime {
			p.listed[folder.path] = changed
		}
	}
	return same
}

// watch checks the store's files periodically until the store closes. It fails the store if any has been
// deleted or replaced, even while nothing is being written.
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
