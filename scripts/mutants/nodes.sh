# shellcheck shell=bash
# Faults that a release once had, and that random runs of the whole-node simulation must find. Each mutant
# names a few seeds, among the first 2,000, whose runs find its fault. If you change how a run is derived
# from its seed, run those 2,000 seeds with the fault planted, and name some that fail.

drawn_seeds() { caught_by ./internal/lab/nodesim TestSeeds "$2" -seeds "$1" -order causal -failures 1; }

mutant_yamux-hangs-for-good() {
	edit bootstrap/host.go 'uint32(min(window, maxFixedWindow))' 'minStreamWindow'
	edit bootstrap/host.go 'MaxStreamWindowSize = muxer.InitialStreamWindowSize' 'MaxStreamWindowSize = uint32(window)'
	edit internal/base/stall/stall.go 't.timer.Reset(t.timeout / 2)' ''
	drawn_seeds 175,536,1322 'stuck: node[0-9]+ [a-z ]+'
}

mutant_pruned-under-a-rejoining-member() {
	edit internal/store/tidy.go 'len(kept) == 0 || kept[len(kept)-1] < b.Epoch' 'len(kept) == 0 || e.store.Epoch(b.Epoch) == nil'
	drawn_seeds 338,338,338 'pruned too soon'
}

# These two show that the checks of the total order can fail.

ordered_seeds() { caught_by ./internal/lab/nodesim TestSeeds "$1" -seeds 1-24 -order total; }

mutant_whole-nodes-differ-on-the-order() {
	edit internal/epoch/agreement/blocks.go 'int(b.block%uint64(len(cut)))' 'b.self'
	ordered_seeds 'two orders'
}

mutant_whole-nodes-share-at-commit() {
	edit protocol/order.go 'Frame{Kind: Blank, Slot: t.slot}' 'Frame{Kind: Ack, Slot: t.slot, Share: share}'
	edit protocol/order.go 'm.emit(t, Frame{Kind: Reveal, Slot: s, Share: t.acks[own].share})' 'm.touch(t)'
	ordered_seeds 'not blind'
}
