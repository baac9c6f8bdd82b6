package storetest

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
)

// A durableState models the part of a folder that is sure to survive a power cut. Syncing a file makes its
// content durable, and syncing a folder makes its entries durable. Nothing else is guaranteed, except that a
// rename is atomic.
type durableState struct {
	dir  string
	root *inode

	mu     sync.Mutex
	inodes []*inode
	names  names
}

// An inode is a file or a folder, independent of its name.
type inode struct {
	file   *os.File // held open, so that no other file can get its inode number
	info   fs.FileInfo
	synced []byte
	// The file's content can differ from synced only within this range of bytes. So a sync of a long log has to
	// copy only the log's end.
	dirtyFrom, dirtyTo int64
}

type dirEntry struct {
	folder *inode
	name   string
}

type names map[dirEntry]*inode

// move gives a node a new directory entry, and removes any that it had before.
func (n names) move(node *inode, to dirEntry) {
	n.remove(node)
	n[to] = node
}

func (n names) remove(node *inode) {
	maps.DeleteFunc(n, func(_ dirEntry, other *inode) bool { return other == node })
}

func (n names) entryOf(node *inode) (dirEntry, bool) {
	for at, other := range n {
		if other == node {
			return at, true
		}
	}
	return dirEntry{}, false
}

func newDurableState(dir string) (p *durableState, err error) {
	p = &durableState{dir: dir, names: names{}}
	if p.root, err = p.inodeAt(dir); err != nil {
		return nil, err
	}
	err = p.list(p.names, p.root, dir, true)
	for _, node := range p.inodes {
		if err == nil && !node.info.IsDir() {
			err = node.sync()
		}
	}
	return p, err
}

func (p *durableState) close() {
	for _, node := range p.inodes {
		_ = node.file.Close() // it was only read
	}
}

func (p *durableState) find(path string) (*inode, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.inodeAt(path)
}

func (p *durableState) inodeAt(path string) (*inode, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	for _, node := range p.inodes {
		if os.SameFile(node.info, info) {
			return node, nil
		}
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	opened, err := file.Stat()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	if !os.SameFile(opened, info) { // it has just been replaced
		_ = file.Close() // it was only read
		return p.inodeAt(path)
	}
	node := &inode{file: file, info: info, dirtyTo: math.MaxInt64}
	p.inodes = append(p.inodes, node)
	return node, nil
}

// list adds a folder's present entries to the map to. The code under test may be removing files meanwhile.
func (p *durableState) list(to names, folder *inode, path string, deep bool) error {
	entries, err := os.ReadDir(path)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		child := filepath.Join(path, entry.Name())
		node, err := p.inodeAt(child)
		if err == nil {
			to.move(node, dirEntry{folder, entry.Name()})
		}
		if err == nil && deep && node.info.IsDir() {
			err = p.list(to, node, child, deep)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (p *durableState) wrote(node *inode, from, to int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	node.dirtyFrom, node.dirtyTo = min(node.dirtyFrom, from), max(node.dirtyTo, to)
}

func (p *durableState) sync(node *inode, path string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !node.info.IsDir() {
		return node.sync()
	}
	now, err := p.stableList(node, path, false)
	maps.DeleteFunc(p.names, func(at dirEntry, _ *inode) bool { return at.folder == node })
	for at, child := range now {
		p.names.move(child, at)
	}
	return err
}

// stableList lists a folder until it gets the same result twice, because a single listing can miss a file
// that is being renamed. The loop ends because the renaming goroutine soon reaches a sync, where it blocks.
func (p *durableState) stableList(folder *inode, path string, deep bool) (names, error) {
	for last := names(nil); ; {
		now := names{}
		err := p.list(now, folder, path, deep)
		if err != nil || last != nil && maps.Equal(now, last) {
			return now, err
		}
		last = now
	}
}

func (n *inode) sync() (err error) {
	n.synced, err = n.read(n.synced, n.dirtyFrom, n.dirtyTo)
	n.dirtyFrom, n.dirtyTo = math.MaxInt64, 0
	return err
}

// read resizes content to the file's present size, and reads the given range of the file into it.
func (n *inode) read(content []byte, from, to int64) ([]byte, error) {
	info, err := n.file.Stat()
	if err != nil {
		return nil, err
	}
	content = append(content, make([]byte, max(0, int(info.Size())-len(content)))...)[:info.Size()]
	if to = min(to, info.Size()); from < to {
		_, err = n.file.ReadAt(content[from:to], from)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return content, err
}

// An image is a file or a folder as it is found after a power cut.
type image struct {
	mode     fs.FileMode
	data     []byte
	children map[string]image
}

// crashImage returns the folder as a power cut leaves it. For each unsynced block and each unsynced change of
// name, it calls survives to decide whether that reached the disk anyway.
func (p *durableState) crashImage(survives func() bool) (image, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now, err := p.stableList(p.root, p.dir, true)
	if err != nil {
		return image{}, err
	}
	left := maps.Clone(p.names)
	for _, node := range p.inodes {
		was, _ := p.names.entryOf(node)
		at, exists := now.entryOf(node)
		switch {
		case at == was || !survives():
		case exists:
			left.move(node, at)
		case now[was] == nil: // a replaced file goes only if the rename that replaced it survives
			left.remove(node)
		}
	}
	return imageOf(p.root, left, survives)
}

const blockSize = 4096

func imageOf(node *inode, left names, survives func() bool) (image, error) {
	im := image{mode: node.info.Mode(), data: slices.Clone(node.synced), children: map[string]image{}}
	if node.info.IsDir() {
		for at, child := range left {
			if at.folder != node {
				continue
			}
			found, err := imageOf(child, left, survives)
			if err != nil {
				return im, err
			}
			im.children[at.name] = found
		}
		return im, nil
	}
	written, err := node.read(nil, 0, math.MaxInt64)
	for start := 0; start < len(written); start += blockSize {
		if survives() {
			end := min(start+blockSize, len(written))
			im.data = append(im.data, make([]byte, max(0, end-len(im.data)))...)
			copy(im.data[start:], written[start:end])
		}
	}
	return im, err
}

func (im image) write(path string) error {
	if !im.mode.IsDir() {
		return os.WriteFile(path, im.data, im.mode.Perm())
	}
	err := os.Mkdir(path, im.mode.Perm())
	for name, child := range im.children {
		if err == nil {
			err = child.write(filepath.Join(path, name))
		}
	}
	return err
}
