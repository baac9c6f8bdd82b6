# shellcheck shell=bash
# Faults in noticing that a link or a stream has stopped, and in waiting for late members.

mutant_yamux-window-grows() {
	edit bootstrap/host.go 'uint32(min(window, maxFixedWindow))' 'minStreamWindow'
	edit bootstrap/host.go 'MaxStreamWindowSize = muxer.InitialStreamWindowSize' 'MaxStreamWindowSize = uint32(window)'
	caught_by ./bootstrap TestYamuxWindowsNeverGrow
}

mutant_stall-without-probes() {
	edit internal/base/stall/stall.go 't.excused() || !probe(ctx, t.conn)' 't.excused()'
	caught_by ./internal/base/stall TestAWaitInTheLinksQueue
}

mutant_reads-never-stall() {
	edit streams/conn.go '	c.reads.Start()' ''
	caught_by ./streams TestAFollowerReopensALogThatHangs/within
}

mutant_pause-taken-for-a-stall() {
	edit streams/serve.go 'return l.passed.Load() < w.written.Load()' 'return false'
	caught_by ./streams TestAnOwnerEndsALogThatHangs
}

mutant_quic-packets-are-no-life() {
	edit streams/liveness.go 'return quiet >= p.link.busySilenceTimeout()' 'return true'
	caught_by ./streams TestQUICPacketsCountAsLife
}

mutant_waits-have-no-budget() {
	edit internal/engine/core/commit_timer.go ' || record.debt > float64(g.members)' ''
	caught_by ./internal/engine/core TestNoTimingOfEchoes
}
