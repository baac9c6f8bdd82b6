# shellcheck shell=bash
# Faults in how a home is written to disk, which the tests with power cuts must catch.

mutant_home-file-not-synced() {
	edit internal/home/write.go 'f.Chmod(perm), osfile.Sync(f),' 'f.Chmod(perm),'
	caught_by ./internal/home TestSwitchIsAllOrNone
}

mutant_switch-without-folder-sync() {
	edit internal/home/epochs.go 'if err := syncDir(dir); err != nil {' 'if err := error(nil); err != nil {'
	caught_by ./internal/home TestSwitchIsAllOrNone
}

mutant_switch-from-an-unsynced-draft() {
	edit internal/home/epochs.go 'move(draft,' 'rename(draft,'
	caught_by ./internal/home TestSwitchIsAllOrNone 'mixed key files'
}

mutant_set-aside-without-a-note() {
	edit internal/home/aside.go 'WriteFile(filepath.Join(dir, asideFile),' 'os.WriteFile(filepath.Join(dir, asideFile),'
	caught_by ./internal/home TestSetAsideIsAllOrNone
}

mutant_recover-trusts-a-killed-process() {
	edit internal/home/aside.go 'range folders {' 'range folders[:0] {'
	caught_by ./internal/home TestSwitchBearsAKill 'mixed key files'
}

mutant_overwrite-without-a-pending-copy() {
	edit internal/home/managed.go 'write(pendingOf(path), data,' 'write(pendingOf(path)+".gone", data,'
	caught_by ./internal/home TestOverwriteIsAllOrNone
}

mutant_undo-without-a-note() {
	edit internal/home/undo.go 'WriteFile(filepath.Join(u.dir, asideFile),' 'os.WriteFile(filepath.Join(u.dir, asideFile),'
	caught_by ./internal/home TestUndoIsAllOrNone
}

mutant_undo-after-dealing-twice() {
	edit internal/home/undo.go 'case exists(filepath.Join(u.Folder, name)):' 'case false:'
	caught_by ./internal/home TestUndoRefuses 'dealt in one key ceremony'
}

mutant_pruning-ignores-followers() {
	edit internal/store/followers.go 'min(first, next), true' 'first, true'
	caught_by ./internal/store TestPruningSparesAFollower 'large messages in a row'
}

mutant_marker-before-its-manifest() {
	edit internal/store/failstop_fs.go 'strings.HasPrefix(f.PathBase(name), "marker.")' 'strings.HasPrefix(name, "never")'
	caught_by ./internal/store TestPowerCutWhileOpening
}

mutant_ledger-not-synced() {
	edit internal/epoch/manager/effects.go '"path/filepath"' '"os"
	"path/filepath"'
	edit internal/epoch/manager/effects.go 'home.WriteFile(' 'os.WriteFile('
	power_cuts 'an approval is forgotten|approve any open proposal again'
}

mutant_keys-switched-before-the-store() {
	edit internal/epoch/manager/core/epochs.go 'c.emit(KeepKeys{old.keys}, step)' 'c.emit(KeepKeys{old.keys}, SwitchKeys{next}, step)'
	changes soundness
}

mutant_resume-leaves-the-old-keys() {
	edit internal/epoch/manager/core/resume.go 'c.switchTo(next)' 'c.enter(next)'
	changes progress
}

mutant_ended-keys-kept-too-late() {
	edit internal/epoch/manager/core/epochs.go 'c.emit(KeepKeys{old.keys}, step)' 'c.emit(step, KeepKeys{old.keys})'
	power_cuts 'the keys of an ended epoch are lost'
}

power_cuts() { caught_by ./internal/lab/nodesim TestPowerCutAtEverySyncOfAChange "$1"; }

# Faults in rules of the epoch-change agreement that a random schedule is unlikely to exercise.

mutant_done-ignores-the-coin() {
	edit internal/epoch/agreement/agree.go 'if named == coin {' 'if named != Both {'
	caught_by ./internal/epoch/agreement TestScripts
}
