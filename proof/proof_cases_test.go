package proof_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

func proofCase(name, trust string, p *proof.Proof, want outcome) vector {
	return vector{Name: name, Trust: trust, Proof: compact(p), outcome: want}
}

// changedProof is the case of a changed proof of the group's first message, for one who trusts epoch 0.
func changedProof(name string, g *notary.Group, want outcome, change func(*proof.Proof)) vector {
	p := g.Proof(1)
	change(p)
	return proofCase(name, fingerprint(g, 0), p, want)
}

// proofCases change the message of a proof, or what its statement covers.
func proofCases() []vector {
	g, timeless := founded(), founded()
	timeless.Messages[0].Time = time.Time{}
	last := founded()
	last.Messages[0].Time, last.Messages[0].Seq = time.UnixMicro(signed.MaxNumber), signed.MaxNumber
	trust, e := fingerprint(g, 0), g.Latest()
	lie := func(name string, change func(*proof.Proof)) vector { return changedProof(name, g, forged, change) }
	return []vector{
		proofCase("proof", trust, g.Proof(1), shows("alice 1")),
		proofCase("proof trusted by its whole ID", e.ID().String(), g.Proof(3), shows("alice 2")),
		proofCase("proof of bytes", trust, g.Proof(2), shows("bob 1")),
		proofCase("proof of the empty message", trust, g.Proof(4), shows("bob 2")),
		proofCase("proof without a time", trust, timeless.Proof(1), shows("alice 1")),
		proofCase("proof from an ordered epoch", trust, ordered().Proof(3), shows("alice 2")),
		changedProof("proof with the largest numbers", last, shows("alice 9007199254740991"), func(p *proof.Proof) {
			p.Statement = resign(e, p.Statement, func(s *signed.Messages) { s.Lines[0].After = signed.MaxNumber - 1 })
		}),
		lie("other text", func(p *proof.Proof) { p.Message.Data = []byte("hullo") }),
		lie("other topic", func(p *proof.Proof) { p.Message.Topic = "mews" }),
		lie("topic and text cut elsewhere", func(p *proof.Proof) { p.Message.Topic, p.Message.Data = "new", []byte("shello") }),
		lie("other time", func(p *proof.Proof) { p.Message.Time = p.Message.Time.Add(time.Microsecond) }),
		lie("other group index", func(p *proof.Proof) { p.Message.GroupIndex = 1 }),
		lie("other seq", func(p *proof.Proof) { p.Message.Seq = 2 }),
		lie("other sender", func(p *proof.Proof) { p.Message.Sender, p.Message.Name = bob, "bob" }),
		lie("other name", func(p *proof.Proof) { p.Message.Name = "bob" }),
		lie("proof without a name", func(p *proof.Proof) { p.Message.Name = "" }),
		lie("proof with an index", func(p *proof.Proof) { p.Message.Index = 1 }),
		lie("proof without a statement", func(p *proof.Proof) { p.Statement = "" }),
		lie("proof with a succession for a statement", func(p *proof.Proof) { p.Statement = replaced().Chain[1].Succession }),
		lie("proof with the statement of a page", func(p *proof.Proof) { p.Statement = g.Page(0, 1).Statement }),
		lie("proof with a filter", func(p *proof.Proof) {
			p.Statement = resign(e, p.Statement, func(s *signed.Messages) { s.Topics = []string{"news"} })
		}),
		lie("proof with a wider range", func(p *proof.Proof) {
			p.Statement = resign(e, p.Statement, func(s *signed.Messages) { s.Lines[0].Last = 2 })
		}),
		lie("proof with two lines", func(p *proof.Proof) {
			p.Statement = resign(e, p.Statement, func(s *signed.Messages) {
				s.Lines = append(s.Lines, signed.Line{Sender: bob, Name: "bob", Last: 1, Hash: sha256.Sum256(nil)})
			})
		}),
		lie("signed topic that is not valid", func(p *proof.Proof) {
			p.Message.Topic = "a b"
			p.Statement = resign(e, p.Statement, func(s *signed.Messages) { notary.Rehash(*s, []proof.Message{p.Message}) })
		}),
	}
}

// fileCases change the JSON of a good proof.
func fileCases() (cases []vector) {
	g := founded()
	carol := notary.Identity("carol").ID().String()
	for _, c := range [][3]string{
		{"newer version", `"proof":1`, `"proof":2`},
		{"no version", `"proof":1,`, ``},
		{"unknown field", `"seq":1`, `"seq":1,"amount":100`},
		{"unknown field of a member", `"name":"carol"`, `"name":"carol","role":"notary"`},
		{"field given twice", `"text":"hello"`, `"text":"pay me","text":"hello"`},
		{"field given twice with an escape", `"text":"hello"`, `"te\u0078t":"pay me","text":"hello"`},
		{"field in upper case", `"text":"hello"`, `"text":"pay me","TEXT":"hello"`},
		{"text and bytes", `"text":"hello"`, `"text":"hello","bytes":"cGF5IG1l"`},
		{"neither text nor bytes", `"text":"hello",`, ``},
		{"null", `"text":"hello"`, `"text":"hello","bytes":null`},
		{"base64 with spare bits set", `"text":"hello"`, `"bytes":"aGVsbG9="`},
		{"base64 without padding", `"text":"hello"`, `"bytes":"aGVsbG8"`},
		{"seq with a fraction", `"seq":1`, `"seq":1.0`},
		{"seq as a string", `"seq":1`, `"seq":"1"`},
		{"seq of 2^53", `"seq":1`, `"seq":9007199254740992`},
		{"time without microseconds", `01.000000Z`, `01Z`},
		{"time with a comma", `01.000000Z`, `01,000000Z`},
		{"time on 30 February", `2026-01-01`, `2026-02-30`},
		{"time that counts as none", `2026-01-01T00:00:01`, `1970-01-01T00:00:00`},
		{"time past 2^53", `2026-01-01`, `2256-01-01`},
		{"sender as a CID", `"sender":"` + alice.String(), `"sender":"` + peer.ToCid(alice).String()},
		{"epoch of version 0", `"version":2`, `"version":0`},
		{"salt that is too short", `"salt":"00`, `"salt":"`},
		{"epoch 0 that follows another", `"epoch":0`, `"epoch":0,"first":"` + g.Latest().ID().String() + `"`},
		{"group name with an escape sequence", `"name":"team"`, `"name":"\u001b[2J"`},
		{"member name with a space", `"name":"carol"`, `"name":"ca rol"`},
		{"member name listed twice", `"name":"carol"`, `"name":"ALICE"`},
		{"key listed twice", `{"name":"carol"`, `{"name":"karol","id":"` + carol + `"},{"name":"carol"`},
		{"text after the proof", `}]}]}`, `}]}]}{}`},
	} {
		cases = append(cases, vector{Name: c[0], Trust: fingerprint(g, 0), Proof: replace(compact(g.Proof(1)), c[1], c[2]), outcome: malformed})
	}
	asBytes := replace(compact(g.Proof(1)), `"text":"hello"`, ` "bytes" : "aGVsbG8=" `)
	return append(cases, vector{Name: "text given as bytes", Trust: fingerprint(g, 0), Proof: asBytes, outcome: shows("alice 1")})
}

// signatureCases change the signatures of a good proof.
func signatureCases() []vector {
	g := founded()
	text := signed.TextOf(g.Proof(1).Statement)
	line := func(m keys.Member, signature []byte) string {
		return signed.Join(text, []keys.Member{m}, map[peer.ID]signed.Signature{m.ID: signed.Signature(signature)})[len(text)+1:]
	}
	member := func(name string) keys.Member { return keys.Member{Name: name, ID: notary.Identity(name).ID()} }
	sign := func(name, text string) []byte { return must(notary.Identity(name).PrivKey().Sign([]byte(text))) }
	by := func(name string) string { return line(member(name), sign(name, text)) }
	signedBy := func(name string, want outcome, lines ...string) vector {
		return changedProof(name, g, want, func(p *proof.Proof) { p.Statement = text + "\n" + strings.Join(lines, "") })
	}
	encoded := strings.Fields(by("dave"))[2]
	otherHash := must(base64.StdEncoding.DecodeString(encoded))
	otherHash[0] ^= 1
	spareBits := encoded[:90] + string(encoded[90]+1) + "="

	// The identity point is a public key for which anybody can sign.
	weak := keys.Member{Name: "weak", ID: peer.ID("\x00\x24\x08\x01\x12\x20\x01" + strings.Repeat("\x00", 31))}
	weakEpoch := proof.NewEpoch(must(keys.ParseGroup([]byte(replace(
		string(notary.New("team", "weak").Files[0].Marshal()), notary.Identity("weak").ID().String(), weak.ID.String())))), "")
	weakText := strings.ReplaceAll(text, g.Latest().ID().String(), weakEpoch.ID().String())
	basePointAndOne := signed.Signature([]byte("\x58" + strings.Repeat("\x66", 31) + "\x01" + strings.Repeat("\x00", 31)))
	weakProof := &proof.Proof{
		Message: g.Proof(1).Message, Chain: proof.Chain{weakEpoch},
		Statement: signed.Join(weakText, weakEpoch.Members(), map[peer.ID]signed.Signature{weak.ID: basePointAndOne}),
	}
	mustPassPlainEd25519(weak.ID, weakText, basePointAndOne[:])

	large := notary.New("large", memberNames(keys.MaxMembers)...)
	large.Publish("member1", "", "")
	manySignatures := func(name string, count int, want outcome) vector {
		return changedProof(name, large, want, func(p *proof.Proof) {
			long := signed.TextOf(p.Statement)
			p.Statement = long + "\n"
			for _, m := range large.Latest().Members()[:count] {
				p.Statement += line(m, sign(m.Name, long))
			}
		})
	}
	return []vector{
		signedBy("other signers", shows("alice 1"), by("dave"), by("bob")),
		signedBy("more signatures than needed", shows("alice 1"), by("carol"), by("dave"), by("alice"), by("bob")),
		signedBy("no signatures", forged),
		signedBy("only f signatures", forged, by("carol")),
		signedBy("one signature twice", forged, by("carol"), by("carol")),
		signedBy("signatures out of order", forged, by("dave"), by("carol")),
		signedBy("signature of a stranger", forged, by("carol"), by("dave"), by("mallory")),
		signedBy("signature of a stranger under a member name", forged, by("carol"), line(member("dave"), sign("mallory", text))),
		signedBy("signature of another text", forged, by("carol"), line(member("dave"), sign("dave", text+"\n"))),
		signedBy("one bad signature beside enough good ones", forged, by("carol"), by("dave"), line(member("bob"), sign("bob", ""))),
		signedBy("other key hash", forged, by("carol"), replace(by("dave"), encoded, base64.StdEncoding.EncodeToString(otherHash))),
		signedBy("signature with spare bits set", forged, by("carol"), replace(by("dave"), encoded, spareBits)),
		signedBy("signature with a hyphen for the dash", forged, by("carol"), replace(by("dave"), "—", "-")),
		signedBy("signature without its line end", forged, by("carol"), strings.TrimSpace(by("dave"))),
		signedBy("blank line after the signatures", forged, by("carol"), by("dave"), "\n"),
		signedBy("signature with an unreduced S", forged, by("carol"), line(member("dave"), withUnreducedS(sign("dave", text)))),
		signedBy("signature with an R of small order", forged, by("carol"), line(member("dave"), signWithZeroNonce("dave", text))),
		proofCase("key of small order", weakEpoch.ID().Fingerprint(), weakProof, forged),
		manySignatures("42 signatures of 128", 42, forged),
		manySignatures("100 signatures", 100, shows("member1 1")),
		manySignatures("101 signatures", 101, forged),
	}
}

func memberNames(n int) (names []string) {
	for i := range n {
		names = append(names, fmt.Sprint("member", i+1))
	}
	return names
}

var curveOrder, _ = new(big.Int).SetString("7237005577332262213973186563042994240857116359379907606001950938285454250989", 10)

func fromLittleEndian(b []byte) *big.Int {
	b = slices.Clone(b)
	slices.Reverse(b)
	return new(big.Int).SetBytes(b)
}

func toLittleEndian(n *big.Int) []byte {
	b := n.FillBytes(make([]byte, 32))
	slices.Reverse(b)
	return b
}

func withUnreducedS(signature []byte) []byte {
	return slices.Concat(signature[:32], toLittleEndian(new(big.Int).Add(fromLittleEndian(signature[32:]), curveOrder)))
}

// signWithZeroNonce makes a signature whose R is the identity point. A faulty member can make one. Go's library
// accepts it, and some browsers do not.
func signWithZeroNonce(name, text string) []byte {
	seed := sha256.Sum256([]byte(name))
	secret := sha512.Sum512(seed[:])
	secret[0], secret[31] = secret[0]&248, secret[31]&127|64
	id, r := notary.Identity(name).ID(), toLittleEndian(big.NewInt(1))
	challenge := sha512.Sum512(slices.Concat(r, []byte(id[6:]), []byte(text)))
	s := new(big.Int).Mul(fromLittleEndian(challenge[:]), fromLittleEndian(secret[:32]))
	signature := slices.Concat(r, toLittleEndian(s.Mod(s, curveOrder)))
	mustPassPlainEd25519(id, text, signature)
	return signature
}

func mustPassPlainEd25519(id peer.ID, text string, signature []byte) {
	if !ed25519.Verify([]byte(id[6:]), []byte(text), signature) {
		panic("crypto/ed25519 refuses this signature, so the case tests nothing")
	}
}

// chainCases change the way from the trusted epoch to the signers.
func chainCases() []vector {
	old, g := founded(), replaced()
	third := g.Clone()
	third.Change(founders...)
	stolen := founded()
	stolen.Change(thieves...)
	other := notary.New("other", founders...) // the same keys in another group
	other.Publish("alice", "news", "hello")
	other.Change(newcomers...)
	resucceed := func(name string, want outcome, succession string) vector {
		return changedProof(name, g, want, func(p *proof.Proof) { p.Chain[1].Succession = succession })
	}
	succession := g.Chain[1].Succession
	lastLine := "last " + bob.String() + " 2\n"

	// These epochs are signed for by epoch 0, but say of themselves that they belong elsewhere.
	misplaced := func(name, old, with string) vector {
		return changedProof(name, g, untrusted, func(p *proof.Proof) {
			file := must(keys.ParseGroup([]byte(replace(string(g.Files[1].Marshal()), old, with))))
			p.Chain[1] = proof.NewEpoch(file, respell(g.Chain[0], succession, g.Chain[1].ID().String(), file.ID().String()))
			p.Statement = founded().Proof(1).Statement
		})
	}
	first, zeros := g.Chain[0].ID().String(), keys.GroupID{}.String()

	// Whoever has the keys of epoch 0 goes on signing after it has ended.
	late := founded()
	late.Publish("alice", "", "never sent")
	late.Publish("mallory", "", "never a member")
	afterTheEnd := func(index int) *proof.Proof {
		p := late.Proof(index)
		p.Chain = g.Chain
		return p
	}
	hidden := afterTheEnd(3) // a seq past the end, under a line that is not
	hidden.Message.Seq = 3
	hidden.Statement = resign(old.Latest(), hidden.Statement, func(s *signed.Messages) { notary.Rehash(*s, []proof.Message{hidden.Message}) })

	// A verifier need not know a protocol version. This epoch differs from the usual first one in that alone.
	var future proof.Epoch
	must(0, future.UnmarshalJSON([]byte(replace(compact(old.Latest()), `"version":2`, `"version":3`))))
	ofTheFuture := ordered().Proof(1)
	ofTheFuture.Chain = proof.Chain{future}
	ofTheFuture.Statement = resign(future, ofTheFuture.Statement, func(s *signed.Messages) { s.First, s.SignersID = future.ID(), future.ID() })

	return []vector{
		proofCase("epoch of protocol version 3", future.ID().Fingerprint(), ofTheFuture, shows("alice 1")),
		proofCase("all founders replaced", fingerprint(g, 0), g.Proof(1), shows("alice 1")),
		proofCase("trust in the latest epoch", fingerprint(g, 1), g.Proof(1), shows("alice 1")),
		proofCase("trust in an epoch between", fingerprint(third, 1), third.Proof(5), shows("erin 1")),
		proofCase("ended epoch vouches up to its end", fingerprint(g, 0), afterTheEnd(3), shows("alice 2")),
		proofCase("ended epoch vouches past its end", fingerprint(g, 0), afterTheEnd(5), forged),
		proofCase("ended epoch vouches for a stranger", fingerprint(g, 0), afterTheEnd(6), forged),
		proofCase("seq past its signed line", fingerprint(g, 0), hidden, forged),
		proofCase("signers before the trusted epoch", fingerprint(g, 1), afterTheEnd(1), refused("too-early")),
		proofCase("chain ends before the trusted epoch", fingerprint(g, 1), old.Proof(1), untrusted),
		proofCase("proof of another group", fingerprint(g, 0), other.Proof(1), untrusted),
		proofCase("ID that differs after the fingerprint", first[:32]+zeros[32:], old.Proof(1), untrusted),
		proofCase("fingerprint that is cut short", first[:30], old.Proof(1), malformed),
		proofCase("empty fingerprint", "", old.Proof(1), malformed),
		changedProof("empty chain", old, untrusted, func(p *proof.Proof) { p.Chain = nil }),
		changedProof("chain starts after the trusted epoch", g, untrusted, func(p *proof.Proof) { p.Chain = p.Chain[1:] }),
		changedProof("chain ends before the signers", g, untrusted, func(p *proof.Proof) { p.Chain = p.Chain[:1] }),
		changedProof("chain skips an epoch", third, untrusted, func(p *proof.Proof) { p.Chain = slices.Delete(p.Chain, 1, 2) }),
		changedProof("statement of the same keys about another group", old, untrusted, func(p *proof.Proof) {
			p.Statement = resign(old.Latest(), p.Statement, func(s *signed.Messages) { s.First = other.Chain[0].ID() })
		}),
		changedProof("statement of the same keys in a group that claims our first ID", old, untrusted, func(p *proof.Proof) {
			p.Statement = resign(old.Latest(), p.Statement, func(s *signed.Messages) { s.SignersID = other.Chain[0].ID() })
		}),
		changedProof("statement signed by the members of another epoch", g, forged, func(p *proof.Proof) {
			p.Statement = notary.Note(g.Chain[0], signed.TextOf(p.Statement))
		}),
		changedProof("successor that its succession does not name", stolen, forged, func(p *proof.Proof) { p.Chain[1].Succession = succession }),
		changedProof("two successions in one proof", g, refused("rival"), func(p *proof.Proof) { p.Chain = append(p.Chain, stolen.Chain[1]) }),
		misplaced("successor of another first ID", `first = "`+first, `first = "`+zeros),
		misplaced("successor that follows another epoch", `follows = "`+first, `follows = "`+zeros),
		misplaced("successor with another number", "epoch = 1", "epoch = 2"),
		resucceed("no succession", forged, ""),
		resucceed("succession with only f signatures", forged, succession[:strings.LastIndex(succession, "—")]),
		resucceed("succession signed by the successor", forged, notary.Note(g.Chain[1], signed.TextOf(succession))),
		resucceed("succession with an altered seq", forged, replace(succession, " 2\n", " 3\n")),
		resucceed("succession of another epoch of the same keys", forged, respell(g.Chain[0], succession, first, other.Chain[0].ID().String())),
		resucceed("succession with a seq of 0", forged, respell(g.Chain[0], succession, " 2\n", " 0\n")),
		resucceed("succession with a sender twice", forged, respell(g.Chain[0], succession, lastLine, lastLine+lastLine)),
		resucceed("succession with another heading", forged, respell(g.Chain[0], succession, "succession", "messages")),
	}
}
