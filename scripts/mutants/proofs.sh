# shellcheck shell=bash
# Faults in the checks of a proof, a page and the chain of epochs. Each is caught by the vector that it names.

# without FILE CONDITION VECTOR makes the condition false, so that the check never refuses.
without() {
	edit "$1" "$2" "(false && $2)"
	by_vector "$3"
}

by_vector() { caught_by ./proof TestVectors "FAIL: TestVectors/${1// /_} "; }

# Signatures

mutant_f-signatures-are-enough() {
	edit internal/format/signed/note.go 'len(signers) < needed' 'len(signers) < needed-1'
	by_vector 'only f signatures'
}

mutant_one-signer-counts-twice() {
	edit internal/format/signed/note.go 'rest[i+1:]' 'rest[i:]'
	by_vector 'one signature twice'
}

mutant_signature-is-not-checked() {
	without internal/format/signed/note.go '!Verify(rest[i].ID, text, signature)' 'signature of another text'
}

mutant_signature-has-many-spellings() {
	without internal/format/signed/note.go 'line != signatureLine(rest[i], signature)' 'other key hash'
}

mutant_signatures-are-unbounded() {
	without internal/format/signed/note.go 'len(signers) == maxSignatures' '101 signatures'
}

mutant_key-of-small-order-signs() {
	edit internal/format/signed/signature.go '!isWeakPoint(key) && ' ''
	by_vector 'key of small order'
}

mutant_signature-that-browsers-refuse() {
	edit internal/format/signed/signature.go '!isWeakPoint(signature[:32]) && ' ''
	by_vector 'signature with an R of small order'
}

# The form of a statement

mutant_statement-has-many-spellings() {
	without internal/format/signed/messages.go 'm.Text() != text' 'number with a leading zero'
}

mutant_succession-has-many-spellings() {
	without internal/format/signed/succession.go 's.Text() != text' 'succession with another heading'
}

mutant_sender-has-two-lines() {
	edit internal/format/signed/messages.go 'repeats ||' 'false && repeats ||'
	by_vector 'line twice'
}

mutant_statement-has-numbers-past-2-53() {
	edit internal/format/signed/text.go 'min(n, MaxNumber)' 'n'
	by_vector 'number of 2.53'
}

mutant_epoch-vouches-for-a-later-one() {
	without internal/format/signed/messages.go 'p.Epoch > m.Signers' 'messages of a later epoch than the signers'
}

mutant_line-reaches-below-the-floor() {
	without internal/format/signed/messages.go 'l.After < floor' 'line below the floor'
}

mutant_ordered-floor-is-before-the-range() {
	without internal/format/signed/messages.go 'l.After != floor' 'range with an earlier floor'
}

mutant_ordered-range-lacks-a-sender() {
	without internal/format/signed/messages.go 'index != p.LastIndex' 'range without a line for a sender'
}

# The chain

mutant_any-epoch-is-trusted() {
	edit proof/chain.go 'a.trust.Matches(e.id)' 'true'
	by_vector 'proof of another group'
}

mutant_whole-id-counts-as-a-fingerprint() {
	edit proof/trust.go 'string(id[:]), t.prefix)' 'string(id[:]), t.prefix[:fingerprintSize])'
	by_vector 'ID that differs after the fingerprint'
}

mutant_epoch-lists-a-key-twice() {
	edit proof/epoch.go 'id <= members[i-1].ID' 'id < members[i-1].ID'
	by_vector 'key listed twice'
}

mutant_successor-follows-another-epoch() {
	without proof/chain.go 'next.follows != before.id' 'successor that follows another epoch'
}

mutant_successor-is-of-another-group() {
	without proof/chain.go 'next.first != before.first' 'successor of another first ID'
}

mutant_successor-skips-a-number() {
	without proof/chain.go 'next.number != before.number+1' 'successor with another number'
}

mutant_successor-signs-for-itself() {
	edit proof/chain.go 'next.Succession, before.members' 'next.Succession, next.members'
	by_vector 'succession signed by the successor'
}

mutant_succession-of-another-epoch-counts() {
	without proof/chain.go 's.From != before.id' 'succession of another epoch of the same keys'
}

mutant_succession-names-another-successor() {
	without proof/chain.go 's.To != next.id' 'successor that its succession does not name'
}

mutant_rival-succession-goes-unseen() {
	without proof/chain.go 's.Text() != signed.TextOf(a.chain[i].Succession)' 'rival seqs for one successor'
}

mutant_known-epoch-is-swapped() {
	edit proof/chain.go 'known && e.id == a.chain[i].id && ' 'known && '
	by_vector 'known succession beside another epoch'
}

mutant_repeated-succession-is-checked-again() {
	edit proof/chain.go 'signed.TextOf(e.Succession) == signed.TextOf(a.chain[i].Succession)' 'e.Succession == a.chain[i].Succession'
	by_vector 'known succession is not checked again'
}

mutant_succession-needs-no-signatures() {
	edit proof/chain.go '_, err = signed.Open(next.Succession, before.members)' ''
	by_vector 'succession with only f signatures'
}

mutant_links-of-a-chain-are-not-checked() {
	edit proof/chain.go 'i > 0; i--' 'i > 1; i--'
	caught_by ./proof TestAChainAloneIsCheckedLinkByLink
}

mutant_rival-succession-stops-nothing() {
	without proof/verifier.go 'v.stopped != nil' 'rival successors stop the reader'
}

mutant_succession-denies-what-was-shown() {
	without proof/chain.go 'seq > s.Last[sender]' 'succession that denies a page that was shown'
}

mutant_statement-of-another-group-counts() {
	without proof/chain.go 'm.First != trusted.first' 'statement of the same keys about another group'
}

mutant_signers-of-another-epoch-count() {
	without proof/chain.go 'a.chain[i].id != m.SignersID' 'statement of the same keys in a group that claims our first ID'
}

mutant_early-signers-get-another-reason() {
	without proof/chain.go 'm.Signers < trusted.number' 'signers before the trusted epoch'
}

mutant_ended-epoch-vouches-for-later-seqs() {
	without proof/chain.go 'l.Last > a.ends[i][l.Sender]' 'ended epoch vouches past its end'
}

# Messages

mutant_hash-is-not-checked() {
	without proof/message.go 'senders[l.Sender].Sum() != l.Hash' 'page without a message'
}

mutant_message-of-no-line-passes() {
	edit proof/message.go $'\t\tswitch {\n\t\tcase s == nil ||' $'\t\tswitch {\n\t\tcase s == nil:\n\t\t\tcontinue\n\t\tcase'
	by_vector 'page with a message of no line'
}

mutant_seq-is-shown-twice() {
	without proof/message.go 'm.Seq <= s.After' 'signed page with a message twice'
}

mutant_seq-lies-past-its-line() {
	without proof/message.go 'm.Seq > s.Last' 'seq past its signed line'
}

mutant_name-is-the-word-of-the-source() {
	without proof/message.go 'm.Name != s.Name' 'page with another name'
}

mutant_topic-is-not-checked() {
	without proof/message.go '!topic.Valid(m.Topic)' 'signed topic that is not valid'
}

mutant_time-has-unproven-digits() {
	edit proof/message.go ' && t.Equal(time.UnixMicro(micros))' ''
	caught_by ./proof TestATimeThatTheHashCannotTellApartIsRefused
}

# Proofs

mutant_proof-covers-a-range() {
	without proof/proof.go 's.Lines[0].Last != s.Lines[0].After+1' 'proof with a wider range'
}

mutant_proof-has-the-statement-of-a-page() {
	without proof/proof.go 's.Page != nil' 'proof with the statement of a page'
}

mutant_proof-has-two-lines() {
	without proof/proof.go 'len(s.Lines) != 1' 'proof with two lines'
}

mutant_proof-needs-no-name() {
	without proof/proof.go 'p.Message.Name == ""' 'proof without a name'
}

mutant_proof-has-a-filter() {
	without proof/proof.go 'len(s.Topics) > 0' 'proof with a filter'
}

mutant_proof-has-an-unproven-index() {
	without proof/proof.go 'p.Message.Index != 0' 'proof with an index'
}

mutant_proof-has-an-unproven-field() {
	edit proof/file.go $'\tdecoder.DisallowUnknownFields()\n' ''
	by_vector 'unknown field'
}

mutant_proof-has-a-field-twice() {
	edit proof/file.go 'seen[key] = true' 'seen[key] = false'
	by_vector 'field given twice'
}

mutant_proof-has-a-field-in-upper-case() {
	without proof/file.go 'strings.Trim(key, "abcdefghijklmnopqrstuvwxyz_") != ""' 'field in upper case'
}

mutant_proof-has-a-null() {
	without proof/file.go 'token == nil' 'null'
}

mutant_message-has-text-and-bytes() {
	edit proof/message.go '(j.Text == nil) == (j.Bytes == nil)' 'j.Text == nil && j.Bytes == nil'
	by_vector 'text and bytes'
}

# Pages

mutant_page-has-unproven-fields() {
	edit proof/page.go 'decodeStrictly(data, &j)' 'json.Unmarshal(data, &j)'
	by_vector 'page with the fields of a proof'
}

mutant_page-is-followed-by-text() {
	edit proof/file.go 'data[decoder.InputOffset():]' 'nil'
	by_vector 'text after the page'
}

mutant_start-is-believed-by-default() {
	edit proof/verifier.go 'v.cursor == nil && !q.BelieveStart' 'false'
	by_vector 'start is not believed by default'
}

mutant_epoch-to-save-moves-back() {
	edit proof/verifier.go 's.Signers >= v.signers' 'true'
	by_vector 'epoch to save never moves back'
}

mutant_chain-of-a-page-is-unbounded() {
	edit internal/api/msgstream/page_decoder.go 'epochs > maxEncodedChain' 'false'
	caught_by ./internal/api/msgstream TestAPagesChainIsBounded
}

mutant_saved-stream-needs-no-signed-page() {
	edit cmd/bcrb-node/verify_pages.go 'if !isSigned {' 'if false {'
	caught_by ./cmd/bcrb-node 'TestScript/^verify$'
}

mutant_page-needs-no-statement() {
	edit proof/verifier.go $'len(p.Messages) == 0 {\n\t\tv.cursor = cursor\n\t\treturn nil, nil' $'true {\n\t\tv.cursor = cursor\n\t\treturn p.Messages, nil'
	by_vector 'page without its statement'
}

mutant_page-needs-no-floor() {
	edit proof/verifier.go 'checkPage(s.Messages, p.Messages); err != nil {' $'checkPage(s.Messages, p.Messages); s.Page == nil {\n\t\treturn p.Messages, nil\n\t} else if err != nil {'
	by_vector 'page with the statement of a proof'
}

mutant_page-is-unbounded() {
	edit proof/verifier.go 'len(messages) > MaxPageMessages || size > MaxPageBytes' 'false'
	caught_by ./proof TestAPageHasABoundedSize
}

mutant_cursor-of-another-group-counts() {
	without proof/verifier.go 'v.group != first.String()' 'cursor of another group'
}

mutant_page-has-another-filter() {
	without proof/verifier.go '!slices.Equal(s.Topics, v.topics)' 'filtered page for a reader of all'
}

mutant_reader-does-not-filter() {
	edit proof/verifier.go ' && v.topics.Selects(m.Topic)' ''
	by_vector 'reader filters for itself'
}

mutant_line-starts-past-the-cursor() {
	without proof/verifier.go 'l.After > cursor[l.Sender]' 'page after a gap'
}

mutant_floor-is-past-the-cursor() {
	without proof/verifier.go 'floor > cursor[sender]' 'page of the next epoch before this one is whole'
}

mutant_seen-messages-are-shown-again() {
	edit proof/verifier.go 'm.Seq > v.cursor[m.Sender] && ' ''
	by_vector 'pages that overlap'
}

mutant_cursor-moves-back() {
	edit proof/verifier.go 'l.Last > v.cursor[l.Sender]' 'true'
	by_vector 'old page moves nothing back'
}

mutant_start-outranks-the-cursor() {
	edit proof/verifier.go $'\tif cursor == nil {\n\t\tcursor = maps' $'\tif p.Start != nil {\n\t\tcursor = maps'
	by_vector 'start does not outrank a cursor'
}

mutant_ordered-page-needs-no-range() {
	without proof/verifier.go 'm.GroupIndex > s.Page.LastIndex' 'ordered page without a range'
}

mutant_source-chooses-an-ordered-index() {
	without proof/verifier.go 'm.Index != m.GroupIndex' "index differs from the group index"
}

mutant_ordered-page-is-shown-in-any-order() {
	without proof/verifier.go 'm.GroupIndex <= index' 'ordered page in another order'
}
