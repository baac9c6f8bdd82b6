# shellcheck shell=bash
# Faults in the cores of the engine and the epoch manager, which the simulator drives.

mutant_ready-answered-before-its-write() {
	edit internal/engine/core/answers.go 'case h.unsynced:' 'case false:'
	simulator durability
}

mutant_paused-log-never-read-on() {
	edit internal/engine/core/core.go 'count, err := lr.read()' 'count, err := 0*len(lr.unread.Frames), error(nil)'
	simulator progress
}

mutant_void-batches-not-sealed-again() {
	edit internal/engine/core/sealer.go 'range entries {' 'range entries[:0] {'
	changes 'nothing lost|progress'
}

mutant_new-call-overtakes-the-queue() {
	edit internal/engine/core/sealer.go 'range s.queue {' 'range s.queue[:0] {'
	edit internal/engine/core/sealer.go 'if len(s.queue) == 0 {' '{'
	simulator 'nothing lost'
}

mutant_ended-keys-not-kept() {
	edit internal/epoch/manager/core/epochs.go 'c.emit(KeepKeys{old.keys}, step)' 'c.emit(step)'
	changes durability
}

mutant_votes-go-unsynced-with-a-delivery() {
	edit internal/engine/core/pending.go ' && len(w.Frames) == 0' ''
	simulator 'durability|blame'
}

mutant_unsynced-cursors-are-reported() {
	edit internal/engine/writer.go 'if !next.Unsynced {
		for member' 'if true {
		for member'
	caught_by ./node TestAShownMessageKeepsItsIndex
}
