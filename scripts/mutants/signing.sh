# shellcheck shell=bash
# Faults in a member's part in proofs: what it signs, whose signatures it takes, and how it keeps the chain.

signer_refuses() { caught_by ./internal/signing TestASignerRefuses "$1: got"; }

mutant_signs-for-a-former-member() {
	edit internal/signing/serve.go 'case !c.Lists(c.Latest(), asker):' 'case false:'
	signer_refuses 'a former member'
}

mutant_chain-for-a-stranger() {
	edit internal/signing/serve.go ' || !s.mayCopyChain(asker)' ''
	signer_refuses 'a stranger who wants the chain'
}

mutant_signs-after-leaving() {
	edit internal/signing/serve.go 's.at().Left || ' ''
	signer_refuses 'a dismissed signer'
}

mutant_signs-for-an-epoch-that-it-is-not-in() {
	edit internal/signing/serve.go '!c.Lists(summary.Epoch, s.self()) || ' ''
	signer_refuses 'a signer that has left'
}

mutant_signs-for-an-ended-epoch() {
	edit internal/signing/serve.go ' || summary.Epoch > q.epoch' ''
	signer_refuses 'an ended epoch'
}

mutant_signs-for-a-rival-epoch() {
	edit internal/signing/serve.go 'case c.Epochs[q.epoch].ID != q.epochID:' 'case false:'
	signer_refuses 'a rival epoch'
}

mutant_signs-before-delivering() {
	edit internal/signing/serve.go ' || r.last > lastSeqs[r.author]' ''
	signer_refuses 'an undelivered message'
}

mutant_signs-an-earlier-floor() {
	edit internal/signing/serve.go 'q.kind == askPage && b.Epoch != q.pageEpoch' 'false'
	signer_refuses 'the floor of an earlier epoch'
}

mutant_signs-any-range() {
	edit internal/signing/serve.go ' || size > maxRangeBytes' ''
	signer_refuses 'too long a range'
}

mutant_a-peers-request-stops-the-store() {
	edit internal/signing/serve.go 's.store.TryPlaintext' 's.store.Plaintext'
	caught_by ./internal/signing TestDamageThatAPeerAsksFor
}

mutant_unread-answers-pile-up() {
	edit internal/signing/serve.go 'message: make(semaphore, 1)' 'message: make(semaphore, maxStreams)'
	caught_by ./internal/signing TestAPeerThatDoesNotRead
}

mutant_a-false-signature-is-gathered() {
	edit internal/signing/gather.go ' && signed.Verify(r.from, text, signature)' ''
	drawn_seeds 15,42 'not verified'
}

mutant_a-lying-source-changes-a-message() {
	edit proof/message.go 'senders[l.Sender].Sum() != l.Hash' 'senders[l.Sender] == nil'
	drawn_seeds 1,2,7,16,23,24,43 'forged|gap'
}

mutant_f-signatures-are-gathered() {
	edit internal/signing/gather.go 'len(g.signatures[text]) <= g.group.Faults()' 'len(g.signatures[text]) < g.group.Faults()'
	caught_by ./internal/signing TestSignaturesOfDifferentMessages
}

mutant_a-false-signature-enters-the-chain() {
	edit internal/signing/chain.go '!known && !signed.Verify(signer, text, signature)' 'false'
	caught_by ./internal/signing TestBadLinksAreNotStored 'has taken a link with'
}

mutant_another-epoch-enters-the-chain() {
	edit internal/signing/chain.go ' || c.Epochs[f.Epoch.Number()].ID != f.Epoch.ID()' ''
	caught_by ./internal/signing TestBadLinksAreNotStored "with the liar's own group"
}

mutant_signs-a-succession-that-it-did-not-see() {
	edit internal/signing/chain.go 'number >= ch.store.Summary().Since && ' ''
	caught_by ./internal/signing TestAMemberThatRejoined
}

mutant_a-leaver-gets-later-links() {
	edit internal/signing/serve.go 'min(below, last+1)' 'below'
	caught_by ./internal/signing TestALeaverGetsNoLink
}

mutant_the-live-stream-has-the-ordinary-budget() {
	edit internal/signing/gather.go 'q.leading = l.budget.leading' ''
	caught_by ./internal/signing TestALiveStreamKeepsUp
}

mutant_the-chain-is-given-up-too-soon() {
	edit internal/epoch/change/chain.go ' && (whole || possible <= faults)' ''
	caught_by ./internal/epoch/change TestLeaversAreKeptForAsLong
}

mutant_leavers-go-before-the-chain-is-stored() {
	edit internal/epoch/change/chain.go 'm.at.Copying || len(m.chainWait.For) > 0' 'm.at.Copying'
	caught_by ./internal/epoch/change TestAWholeChainReleases
}

mutant_pages-end-before-the-release() {
	edit node/prove.go 'err = cmp.Or(n.awaitRelease(ctx), err)' ''
	caught_by ./node TestAFollowerOfPagesGetsErrLeft
}
