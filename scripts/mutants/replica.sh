# shellcheck shell=bash
# Faults in what a replica stores, trusts and passes on.

mutant_replica-shows-a-page-before-its-sync() {
	edit internal/store/replica_pages.go '	if err := s.commit(pending, next); err != nil {
		return err
	}
	s.followers' '	if err := s.commitUnsynced(pending, next); err != nil {
		return err
	}
	s.followers'
	caught_by ./internal/store TestReplicaSurvivesAPowerCutAtEveryWrite 'pages were shown'
}

mutant_replica-stores-a-gap() {
	edit internal/store/replica_pages.go 'p.FirstSeq != had+1' 'p.FirstSeq <= had'
	caught_by ./internal/store TestReplicaRefusesAGapAndARepeat
}

mutant_replica-sweeps-its-open-segment() {
	edit internal/store/replica_pages.go 's.copies.active.number - 1' 's.copies.active.number'
	caught_by ./internal/store TestReplicaKeepsItsOpenSegmentThroughPruning
}

mutant_replica-goes-back-to-an-old-trust() {
	edit node/replica_epochs.go 'k.epoch(max(number, k.Trusted))' 'k.epoch(number)'
	caught_by ./node TestReplicaIsNotFooledByOldKeys 'want "too early"'
}

mutant_replica-forgets-successions-at-a-restart() {
	edit node/replica_epochs.go 'err == nil && found {' 'err == nil && found && false {'
	caught_by ./node TestReplicaIsNotFooledByOldKeys 'has 3 messages'
}

mutant_replica-joins-a-forked-chain() {
	edit node/replica_epochs.go 'case found && own.ID() != e.ID():' 'case found && own.ID() != e.ID() && false:'
	caught_by ./node TestReplicaIsNotFooledByOldKeys 'want "do not join"'
}

mutant_replica-passes-on-other-topics() {
	edit node/replica_sources.go '!slices.Equal(s.Topics, topics)' 'len(s.Topics) > len(topics)'
	caught_by ./node TestReplicaChecksWhatItPassesOn/not_asked 'pages of a topic'
}

mutant_replica-passes-on-another-proof() {
	edit node/replica_relay.go 'offered.Message.Sender != sender || offered.Message.Seq != seq' 'offered.Message.Seq != seq'
	caught_by ./node TestReplicaChecksWhatItPassesOn/not_asked 'got the proof'
}

mutant_replica-passes-on-a-forged-proof() {
	edit node/replica_relay.go '	return p, err' '	return p, nil'
	caught_by ./node TestReplicaChecksWhatItPassesOn/forged 'got the proof'
}

mutant_replica-serves-a-later-page-first() {
	edit node/replica_cache.go 'p.first <= q.next && ' ''
	caught_by ./node TestReplicaServesSharedPagesInOrder
}

mutant_replica-serves-a-later-page-of-a-source-first() {
	edit node/replica_cache.go 'if seq > q.cursor[sender] {' 'if seq > q.cursor[sender] && false {'
	caught_by ./node TestReplicaServesSharedPagesInOrder
}

mutant_replica-takes-over-a-members-home() {
	edit internal/home/replica.go '[]string{IdentityFile, ShareFile,' '[]string{ShareFile,'
	caught_by ./node TestHomesOfMembersAndReplicasDoNotMix
}

mutant_replica-quotes-a-source() {
	edit node/replica_relay.go 'outcome := "failed"' 'outcome := fmt.Sprint(err)'
	caught_by ./node TestReplicaNeitherQuotesASourceNorTakesItsWord
}

mutant_replica-takes-one-sources-word-for-pruned() {
	edit node/replica_relay.go 'slices.ContainsFunc(causes, func(err error) bool { return !errors' '!slices.ContainsFunc(causes, func(err error) bool { return errors'
	caught_by ./node TestReplicaNeitherQuotesASourceNorTakesItsWord
}

mutant_replica-takes-a-chain-with-a-gap() {
	edit node/replica_epochs.go 'c[0].Number() > k.latest().Number() || ' ''
	caught_by ./node TestReplicaIsGivenANewerEpoch 'do not join'
}

mutant_replica-stores-wasteful-pages() {
	edit internal/follow/follow.go 's.waste > maxWaste' 'false'
	caught_by ./internal/follow TestAReaderThatStoresPagesLeavesAWastefulSource
}

mutant_relay-waits-for-its-turn-in-a-shared-fetch() {
	edit node/replica_relay.go 'done, ok := task.TryTurn(ctx)' 'done, waitErr := task.Turn(ctx); ok := waitErr == nil'
	caught_by ./node TestAFollowerThatWaitsForItsTurn
}
