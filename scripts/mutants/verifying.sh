# shellcheck shell=bash
# Faults in the verifying reader, and in how proofs and pages are served.

mutant_reader-shows-the-whole-page() {
	edit internal/follow/follow.go 'messages, err := l.Verifier.Verify(page)' 'messages, err := l.Verifier.Verify(page); if err == nil { messages = page.Messages }'
	caught_by ./node/client TestProofsAndPagesWithAScopedToken 'showed'
}

mutant_reader-never-asks-the-other-sources() {
	edit internal/follow/follow.go '!covers(l.cursor, s.end)' 'false'
	caught_by ./internal/follow TestOneGoodSourceIsEnough 'follow=true'
}

mutant_reader-believes-the-first-end() {
	edit internal/follow/follow.go 'if s.err == nil && !s.ended {' 'if s.err == nil && !l.anyEnded() {'
	caught_by ./internal/follow TestOneGoodSourceIsEnough 'follow=false'
}

mutant_reader-goes-on-after-rivals() {
	edit internal/follow/follow.go 'case errors.Is(err, proof.ErrRival):' 'case false:'
	caught_by ./internal/follow TestRivalSuccessionsStopTheReader
}

mutant_reader-takes-the-latest-start() {
	edit internal/follow/start.go 'min(seq, start[sender])' 'max(seq, start[sender])'
	caught_by ./internal/follow TestALiarDoesNotChooseTheStart 'in the future'
}

mutant_reader-keeps-a-pruned-start() {
	edit internal/follow/start.go 't.moved || !t.failed' 't.moved || t.answered'
	caught_by ./internal/follow TestALiarDoesNotChooseTheStart 'is pruned'
}

mutant_reader-ends-short-of-a-failed-source() {
	edit internal/follow/follow.go 'l.reviews > maxReviews && behind' 'false'
	caught_by ./internal/follow TestASourceThatEndsEarlyCannotShortenARead 'refusing'
}

mutant_reader-closes-an-overtaken-stream() {
	edit internal/follow/follow.go '		l.current, l.announced = s, false' '		if l.current != nil { l.closeRequest(l.current) }; l.current, l.announced = s, false'
	caught_by ./internal/follow TestALiarCannotShutOutAnHonestStream
}

mutant_reader-hides-an-unproven-start() {
	edit node/client/verify.go 'allKept && skipped == 0' 'skipped == 0'
	caught_by ./node/client TestAStartThatIsTooEarly 'noted: false'
}

mutant_client-takes-any-proof() {
	edit node/client/proof.go 'p.Message.Seq != seq' 'false'
	caught_by ./node/client TestSourcesThatLie/the_proof
}

mutant_page-may-end-without-a-statement() {
	edit internal/api/msgstream/page_decoder.go 'len(p.Messages)+len(p.Chain) > 0' 'false'
	caught_by ./node/client TestSourcesThatLie/ends_before
}

mutant_scoped-token-gets-shared-pages() {
	edit node/server/pages.go ' || sc.limitsTopics()' ''
	caught_by ./node/client TestProofsAndPagesWithAScopedToken 'secret'
}

mutant_scoped-token-proves-any-topic() {
	edit node/server/proof.go 'sc := scopeOf(r)' 'var sc scope'
	caught_by ./node/client TestProofsAndPagesWithAScopedToken 'outside the scope'
}

mutant_pages-exceed-their-budget() {
	edit node/server/page_memory.go 'm.cutStalled(size); size > m.free' 'm.cutStalled(size); false'
	caught_by ./node/server TestPageMemoryCutsOnlyStalledClients
}

mutant_one-token-goes-to-every-url() {
	edit cmd/bcrb-node/sources.go 'len(tokens) != len(urls)' 'len(tokens) != 1 && len(tokens) != len(urls)'
	edit cmd/bcrb-node/sources.go 'tokens[i]' 'tokens[i%len(tokens)]'
	caught_by ./cmd/bcrb-node TestScript/proof
}
