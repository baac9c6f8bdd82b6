package proof_test

import (
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/proof"
)

// reader is the case of a reader that trusts epoch 0, starts at the very beginning, and ends at the cursor.
func reader(name string, cursor map[string]uint64, steps ...step) vector {
	return vector{Name: name, Trust: fingerprint(founded(), 0), After: at(0, 0, 0), Cursor: cursor, Steps: steps}
}

func (v vector) from(after map[string]uint64) vector { v.After = after; return v }
func (v vector) believing() vector                   { v.After, v.BelieveStart = nil, true; return v }
func (v vector) on(topics ...string) vector          { v.Topics = topics; return v }
func (v vector) inGroup(e proof.Epoch) vector        { v.Group = e.FirstID().String(); return v }
func (v vector) trusting(e proof.Epoch) vector       { v.Trust = e.ID().Fingerprint(); return v }
func (v vector) saving(e proof.Epoch) vector         { v.Saved = e.ID().String(); return v }

func gets(p proof.Page, want outcome, changes ...func(*proof.Page)) step {
	for _, change := range changes {
		change(&p)
	}
	return step{want, compact(p)}
}

func noChain(p *proof.Page) { p.Chain = nil }

// signedAsIs has the running epoch sign the page's messages, whatever they are, after a change to the statement.
func signedAsIs(g *notary.Group, change func(*signed.Messages)) func(*proof.Page) {
	return func(p *proof.Page) {
		p.Statement = resign(g.Latest(), p.Statement, func(s *signed.Messages) {
			change(s)
			notary.Rehash(*s, p.Messages)
		})
	}
}

var all = shows("alice 1", "bob 1", "alice 2", "bob 2")

// pageCases have honest signers, and sources that may lie.
func pageCases() []vector {
	g, later := founded(), replaced()
	lie := func(name string, change func(*proof.Page)) vector {
		return reader(name, nil, gets(g.Page(0, 4), forged, change))
	}
	start := func(seqs map[string]uint64) func(*proof.Page) {
		return func(p *proof.Page) { p.Start = parseSeqs(seqs) }
	}
	wrongType := func(page string) step { return step{malformed, page} }
	unchanged := signedAsIs(g, func(*signed.Messages) {})
	return []vector{
		reader("pages", at(2, 2, 0), gets(g.Page(0, 1), shows("alice 1")), gets(g.Page(1, 4), shows("bob 1", "alice 2", "bob 2"), noChain)),
		reader("pages that overlap", at(2, 2, 0), gets(g.Page(0, 3), shows("alice 1", "bob 1", "alice 2")), gets(g.Page(1, 4), shows("bob 2"))),
		reader("old page moves nothing back", at(2, 2, 0), gets(g.Page(0, 4), all), gets(g.Page(0, 1), shows(), noChain)),
		reader("page that begins before the cursor", at(2, 2, 0), gets(g.Page(0, 4), shows("bob 1", "alice 2", "bob 2"))).from(at(1, 0, 0)),
		reader("page without lines", nil, gets(g.Page(0, 0), shows())),
		reader("page of a chain alone", at(2, 2, 0), gets(proof.Page{Chain: g.Chain}, shows()), gets(g.Page(0, 4), all, noChain)),
		reader("first page without a chain", nil, gets(g.Page(0, 4), untrusted, noChain)),
		reader("other order between senders", at(1, 1, 0),
			gets(g.Page(0, 2), shows("bob 1", "alice 1"), func(p *proof.Page) { slices.Reverse(p.Messages) })),
		reader("names come from the lines", at(1, 0, 0), gets(g.Page(0, 1), shows("alice 1"), func(p *proof.Page) { p.Messages[0].Name = "" })),

		lie("page with other text", func(p *proof.Page) { p.Messages[2].Data = []byte("900 €") }),
		lie("page with another name", func(p *proof.Page) { p.Messages[2].Name = "bob" }),
		lie("page without a message", func(p *proof.Page) { p.Messages = slices.Delete(p.Messages, 2, 3) }),
		lie("page without a sender", func(p *proof.Page) { p.Messages = []proof.Message{p.Messages[0], p.Messages[2]} }),
		lie("page without its messages", func(p *proof.Page) { p.Messages = nil }),
		lie("page without its statement", func(p *proof.Page) { p.Statement = "" }),
		lie("page with a message twice", func(p *proof.Page) { p.Messages = append(p.Messages, p.Messages[3]) }),
		lie("page with a sender out of order", func(p *proof.Page) { slices.Reverse(p.Messages) }),
		lie("page with a message of no line", func(p *proof.Page) { p.Messages = append(p.Messages, later.Messages[4]) }),
		lie("page with the statement of a proof", func(p *proof.Page) { p.Messages, p.Statement = p.Messages[:1], g.Proof(1).Statement }),
		lie("signed page with a message twice", func(p *proof.Page) { p.Messages = append(p.Messages, p.Messages[3]); unchanged(p) }),
		reader("lie in what was seen already", at(1, 0, 0),
			gets(g.Page(0, 4), forged, func(p *proof.Page) { p.Messages[0].Data = nil })).from(at(1, 0, 0)),
		reader("another source after a lie", at(2, 2, 0),
			gets(g.Page(0, 4), forged, func(p *proof.Page) { p.Messages[3].Topic = "" }), gets(g.Page(0, 4), all)),

		reader("page after a gap", at(1, 0, 0), gets(g.Page(0, 1), shows("alice 1")), gets(g.Page(2, 4), gap, noChain)),
		reader("page of the next epoch before this one is whole", at(2, 1, 0), gets(later.Page(4, 5), gap)).from(at(2, 1, 0)),
		reader("cursor of this group", at(2, 2, 0), gets(g.Page(0, 4), all)).inGroup(g.Latest()),
		reader("cursor of another group", nil, gets(g.Page(0, 4), untrusted)).inGroup(notary.New("other", founders...).Latest()),

		reader("reader filters for itself", at(2, 2, 0), gets(g.Page(0, 4), shows("bob 1", "alice 2"))).on("bids/*", ""),
		reader("filtered page", at(2, 2, 0), gets(g.Page(0, 4, "", "bids/*"), shows("bob 1", "alice 2"))).on("bids/1", "bids/*", "", "bids/", ""),
		reader("filter that matches nothing moves the cursor", at(2, 2, 0), gets(g.Page(0, 4, "none"), shows())).on("none"),
		reader("filter of a star is none", at(2, 2, 0), gets(g.Page(0, 4), all)).on("news", "*"),
		reader("filtered page for a reader of all", nil, gets(g.Page(0, 4, "news"), gap)),
		reader("filtered page for a reader of other topics", nil, gets(g.Page(0, 4, "news"), gap)).on("news*"),
		reader("filtered page without a match", nil,
			gets(g.Page(0, 4, "news"), forged, func(p *proof.Page) { p.Messages = p.Messages[:1] })).on("news"),

		reader("start by the word of the source", at(2, 2, 0), gets(g.Page(1, 4), shows("bob 2"), start(at(2, 1, 0)))).believing(),
		reader("start in a page of its own", at(2, 2, 0),
			gets(proof.Page{Chain: g.Chain}, shows(), start(at(1, 1, 0))), gets(g.Page(2, 4), shows("alice 2", "bob 2"), noChain)).believing(),
		reader("no start is the very beginning", nil, gets(g.Page(2, 4), gap)).believing(),
		reader("start does not outrank a cursor", nil, gets(g.Page(2, 4), gap, start(at(1, 1, 0)))).believing().from(at(0, 0, 0)),
		reader("start is not believed by default", nil,
			gets(proof.Page{Chain: g.Chain}, shows(), start(at(1, 1, 0))), gets(g.Page(2, 4), gap, start(at(1, 1, 0)))).from(nil),
		reader("second start does not count", at(1, 0, 0),
			gets(g.Page(0, 1), shows("alice 1")), gets(g.Page(3, 4), gap, noChain, start(at(2, 1, 0)))).believing(),
		reader("start of a refused page does not count", at(2, 2, 0),
			gets(g.Page(3, 4), gap, start(at(2, 0, 0))), gets(g.Page(0, 4), all, noChain)).believing(),
		reader("pages of the wrong types", nil, wrongType(`[]`), wrongType(`{"chain":1}`), wrongType(`{"chain":[1]}`),
			wrongType(`{"messages":[1]}`), wrongType(`{"statement":1}`), wrongType(`{"start":[]}`)),
		reader("start past 2^53", nil, gets(g.Page(0, 1), malformed, start(at(1<<53, 0, 0)))).believing(),
	}
}

// lineCases change the JSON of a good page.
func lineCases() (cases []vector) {
	line, entry := compact(founded().Page(0, 1)), `"`+alice.String()+`":0`
	for _, c := range [][3]string{
		{"page with the fields of a proof", `"messages":`, `"proof":1,"message":{"text":"pay me"},"messages":`},
		{"page with an unknown field of a message", `"seq":1`, `"seq":1,"amount":100`},
		{"page with an unknown field of an epoch", `"epoch":0`, `"epoch":0,"audited":1`},
		{"page with a field twice", `"text":"hello"`, `"text":"pay me","text":"hello"`},
		{"page with a field in upper case", `"text":"hello"`, `"text":"pay me","TEXT":"hello"`},
		{"page with a null", `"messages":`, `"start":null,"messages":`},
		{"page with a sender twice in its start", `"messages":`, `"start":{` + entry + `,` + entry + `},"messages":`},
		{"page with a start of no peer", `"messages":`, `"start":{"alice":1},"messages":`},
		{"page with an exponent", `"seq":1`, `"seq":1e0`},
		{"text after the page", line, line + `{}`},
		{"failure in place of a page", line, `{"error":"the node is stopping","code":"closed"}`},
	} {
		cases = append(cases, reader(c[0], nil, step{malformed, replace(line, c[1], c[2])}))
	}
	odd := founded()
	odd.Messages[0].Data = []byte("\ufffd")
	loneSurrogate := step{shows("alice 1"), replace(compact(odd.Page(0, 1)), "\ufffd", `\ud800`)}
	return append(cases, reader("lone surrogate stands for U+FFFD", at(1, 0, 0), loneSurrogate))
}

// statementCases are signed by enough members, but are not in the one legal form.
func statementCases() (cases []vector) {
	g := replaced()
	g.Publish("frank", "bids/2", "7")
	g.Chain = g.Chain[1:]
	page := g.Page(4, 6, "bids/*", "news")
	page.Messages[0].Name = "" // so that only the statement gives it
	lines := slices.Collect(strings.Lines(signed.TextOf(page.Statement)))
	topics, epoch, floor, floor2, frank, erin := lines[3], lines[4], lines[5], lines[6], lines[7], lines[8]
	id := g.Latest().ID().String()
	read := func(name string, cursor map[string]uint64, s step) vector {
		return reader(name, cursor, s).from(at(2, 2, 0)).on("bids/*", "news").trusting(g.Latest())
	}
	for _, c := range [][3]string{
		{"other heading", "bcrb/1", "bcrb/2"},
		{"carriage return", epoch, "epoch 1\r\n"},
		{"space at the end of a line", epoch, "epoch 1 \n"},
		{"unknown line", epoch, epoch + "expires 1\n"},
		{"number with a leading zero", epoch, "epoch 01\n"},
		{"number with a sign", epoch, "epoch +1\n"},
		{"number of 2^53", erin, replace(erin, " 0 1 ", " 0 9007199254740992 ")},
		{"ID in upper case", id, strings.ToUpper(id)},
		{"peer ID as a CID", alice.String(), peer.ToCid(alice).String()},
		{"name that no member can have", " erin ", " -erin "},
		{"patterns out of order", topics, `topics "news" "bids/*"` + "\n"},
		{"pattern twice", topics, `topics "bids/*" "news" "news"` + "\n"},
		{"pattern that another covers", topics, `topics "bids/*" "bids/2" "news"` + "\n"},
		{"pattern of a star", topics, `topics "*"` + "\n"},
		{"pattern without quotes", topics, "topics bids/* news\n"},
		{"pattern that is not valid", topics, `topics "bids/*" "ne*s"` + "\n"},
		{"no patterns", topics, "topics \n"},
		{"floor of 0", floor, replace(floor, " 2\n", " 0\n")},
		{"floor twice", floor, floor + floor},
		{"floor out of order", floor + floor2, floor2 + floor},
		{"line twice", erin, erin + erin},
		{"lines out of order", frank + erin, erin + frank},
		{"line with an empty range", erin, erin + bob.String() + " bob 2 2 e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855\n"},
		{"line below the floor", erin, erin + bob.String() + " bob 1 2 e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855\n"},
		{"range of no indexes", epoch, epoch + "indexes 0 0\n"},
		{"messages of a later epoch than the signers", epoch, "epoch 2\n"},
	} {
		cases = append(cases, read(c[0], at(2, 2, 0), gets(page, forged, func(p *proof.Page) {
			p.Statement = respell(g.Latest(), p.Statement, c[1], c[2])
		})))
	}
	whole := at(2, 2, 1)
	whole[notary.Identity("frank").ID().String()] = 1
	return append(cases, read("statement with every part but indexes", whole, gets(page, shows("erin 1", "frank 1"))))
}

func orderedCases() []vector {
	g := ordered()
	unordered := func(s *signed.Messages) { s.Page.AfterIndex, s.Page.LastIndex = 0, 0 }
	lie := func(name string, after, last int, changes ...func(*proof.Page)) vector {
		cursor := at(uint64(after+1)/2, uint64(after)/2, 0)
		return reader(name, cursor, gets(g.Page(after, last), forged, changes...)).from(cursor)
	}
	asIs := signedAsIs(g, func(*signed.Messages) {})
	return []vector{
		reader("ordered pages", at(2, 2, 0), gets(g.Page(0, 1), shows("alice 1")), gets(g.Page(1, 4), shows("bob 1", "alice 2", "bob 2"), noChain)),
		reader("ordered page with a filter", at(2, 2, 0), gets(g.Page(0, 4, "news"), shows("alice 1", "bob 2"))).on("news"),
		reader("ordered page that skips another sender", nil, gets(g.Page(1, 2), gap)),
		lie("ordered page in another order", 0, 2, func(p *proof.Page) { slices.Reverse(p.Messages) }),
		lie("ordered page with its indexes hidden", 0, 2, func(p *proof.Page) { p.Messages[0].GroupIndex, p.Messages[1].GroupIndex = 0, 0 }),
		lie("ordered page without a range", 0, 2, signedAsIs(g, unordered)),
		lie("index above the range", 0, 2, func(p *proof.Page) { p.Messages[1].Index, p.Messages[1].GroupIndex = 3, 3 }, asIs),
		lie("index below the range", 2, 4, func(p *proof.Page) { p.Messages[0].Index, p.Messages[0].GroupIndex = 2, 2 }, asIs),
		lie("index differs from the group index", 0, 2, func(p *proof.Page) { p.Messages[1].Index = 7 }),
		lie("range without a line for a sender", 0, 2, func(p *proof.Page) { p.Messages = p.Messages[:1] },
			signedAsIs(g, func(s *signed.Messages) { s.Lines = s.Lines[:1] })),
		lie("range with an earlier floor", 2, 4, signedAsIs(g, func(s *signed.Messages) { s.Page.Floor = nil })),
	}
}

// successionCases have readers that learn of a change of members between pages.
func successionCases() []vector {
	old, g := founded(), replaced()
	rival, longer := founded(), founded()
	rival.Change(thieves...)
	longer.Publish("alice", "", "never sent")
	afterTheEnd := longer.Page(4, 5)
	longer.Change(newcomers...)
	chain := func(c proof.Chain) proof.Page { return proof.Page{Chain: slices.Clone(c)} }
	unsigned := func(p *proof.Page) { p.Chain[1].Succession = signed.TextOf(p.Chain[1].Succession) + "\n" }
	misnamed := func(p *proof.Page) { p.Chain[1].Succession = g.Chain[1].Succession }
	rest := func(p *proof.Page) { p.Chain = p.Chain[1:] }
	return []vector{
		reader("pages through a change of members", at(2, 2, 1),
			gets(old.Page(0, 4), all), gets(g.Page(4, 5), shows("erin 1"), rest), gets(old.Page(0, 1), shows(), noChain)).saving(g.Chain[1]),
		reader("old page from a replica", at(2, 2, 0), gets(chain(g.Chain), shows()), gets(old.Page(0, 4), all)).saving(g.Chain[0]),
		reader("epoch to save never moves back", at(2, 2, 0),
			gets(g.Page(0, 1), shows("alice 1")), gets(old.Page(1, 4), shows("bob 1", "alice 2", "bob 2"))).saving(g.Chain[1]),
		reader("old page for a reader of a later epoch", nil,
			gets(chain(g.Chain), shows()), gets(old.Page(0, 4), refused("too-early"))).trusting(g.Chain[1]),
		reader("page of an ended epoch past its end", at(2, 2, 0), gets(g.Page(0, 4), all), gets(afterTheEnd, forged)),
		reader("known succession is not checked again", nil, gets(chain(g.Chain), shows()), gets(chain(g.Chain), shows(), unsigned)),
		reader("known succession beside another epoch", nil, gets(chain(g.Chain), shows()), gets(chain(rival.Chain), forged, misnamed)),
		reader("rival successors stop the reader", nil,
			gets(chain(g.Chain), shows()), gets(chain(rival.Chain), refused("rival")), gets(g.Page(0, 4), refused("rival"), noChain)),
		reader("rival seqs for one successor", nil, gets(chain(g.Chain), shows()), gets(chain(longer.Chain), refused("rival"))),
		reader("rival that too few signed stops nothing", at(2, 2, 0), gets(chain(g.Chain), shows()),
			gets(chain(rival.Chain), forged, func(p *proof.Page) {
				note := p.Chain[1].Succession
				p.Chain[1].Succession = note[:strings.LastIndex(note, "—")]
			}), gets(g.Page(0, 4), all, noChain)),
		reader("succession that denies a page that was shown", at(3, 2, 0),
			gets(afterTheEnd, shows("alice 3")), gets(chain(g.Chain), refused("rival"))).from(at(2, 2, 0)),
	}
}
