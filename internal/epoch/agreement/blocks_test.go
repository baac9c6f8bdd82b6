package agreement

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A blockPlayer plays a script against member 0 of an ordered epoch. Its commands differ from those of a player:
//
//	block 2                    the statements that follow are of that block; at first they are of block 1
//	1,2: VAL 0,1,3 0 yes       a statement may have several subjects, and is a frame of each member's log
//	1,2: PROPOSE - 0,1,0,0     each proposes for itself; "-" stands for no successor
//	rest on                    or off
//
// The output has one line for each entry of a bundle. Restored blocks never hear a statement again.
type blockPlayer struct {
	player
	blocks  *Blocks
	block   uint64
	resting bool
	unread  [][]protocol.Frame // by member
}

func newBlockPlayer(t *testing.T, members int) *blockPlayer {
	p := &blockPlayer{player: *newPlayer(t)}
	p.play(fmt.Sprint("group ", members))
	return p
}

func (p *blockPlayer) play(commands ...string) {
	for _, command := range commands {
		p.Command(strings.Fields(command))
		p.Settle()
	}
}

func (p *blockPlayer) Command(words []string) {
	switch words[0] {
	case "group":
		p.members, p.records, p.approvalCerts = p.Number(words[1]), map[string][]byte{}, nil
		p.block, p.unread = 1, make([][]protocol.Frame, p.members)
		p.Restore()
	case "approval-cert":
		p.approvalCerts = append(p.approvalCerts, keys.GroupID{words[1][0]})
		p.blocks.Hold(keys.GroupID{words[1][0]})
	case "commit":
		for _, sender := range p.Numbers(words[1]) {
			p.commit(int(sender))
			p.Check(p.broadcast.Settle())
		}
	case "toss":
		p.player.Command(words)
	case "block":
		p.block = uint64(p.Number(words[1]))
	case "rest":
		p.resting = words[1] == "on"
	default:
		for _, from := range p.Numbers(strings.TrimSuffix(words[0], ":")) {
			p.log(int(from), words[1:])
		}
	}
}

func (p *blockPlayer) log(from int, words []string) {
	if words[0] == "PROPOSE" {
		words = append([]string{"STOP", strconv.Itoa(from)}, words[1:]...)
	}
	bundle := Bundle{Block: p.block}
	for subject := range strings.SplitSeq(words[1], ",") {
		bundle.Add(p.statement(slices.Concat(words[:1], []string{subject}, words[2:])))
	}
	p.unread[from] = append(p.unread[from], protocol.Frame{Kind: protocol.Statements, Statements: bundle.Encode()})
	if p.read(from); len(p.unread[from]) > 0 {
		p.Note(fmt.Sprint("paused ", from))
	}
}

func (p *blockPlayer) read(from int) (moved bool) {
	for len(p.unread[from]) > 0 {
		verdict, err := p.blocks.Read(from, p.unread[from][0])
		if p.Check(err); verdict.Paused {
			break
		}
		if verdict.Fault != "" {
			p.Note(fmt.Sprintf("blame %d: %s", from, verdict.Fault))
		}
		p.unread[from], moved = p.unread[from][1:], true
	}
	return moved
}

func (p *blockPlayer) Settle() {
	open, over := p.blocks.Block(), p.blocks.Outcome() != nil
	for moved := true; moved; {
		p.Check(p.broadcast.Settle())
		var err error
		moved, err = p.blocks.Settle(p.resting)
		p.Check(err)
		for from := range p.unread {
			moved = p.read(from) || moved
		}
	}
	turn, below := p.blocks.Flush(), p.broadcast.Flush()
	for _, record := range slices.Concat(turn.Records, below.Records) {
		p.records[string(record.Key)] = record.Value
	}
	for _, member := range turn.Cheats {
		p.Note(fmt.Sprint("blame ", member))
	}
	for _, f := range below.Frames {
		if f.Kind == protocol.Statements {
			p.noteBundle(f.Statements)
		} else if f.Kind >= protocol.Ack {
			p.Note(fmt.Sprint(f.Kind, " ", f.Slot))
		}
	}
	if p.blocks.Block() != open {
		p.Note(fmt.Sprint("open block ", p.blocks.Block()))
	}
	if o := p.blocks.Outcome(); o != nil && !over {
		p.Note("end " + describeReport(Report{o.Successor, o.Cut}))
	}
}

func (p *blockPlayer) noteBundle(data string) {
	bundle, err := DecodeBundle(data, p.members)
	p.Check(err)
	for _, e := range bundle.entries {
		var subjects []string
		for s := range (&Bundle{entries: []entry{e}}).Statements() {
			subjects = append(subjects, strconv.Itoa(s.Subject))
		}
		line := strings.Replace(describe(e.Statement), " 0", " "+strings.Join(subjects, ","), 1)
		p.Note(fmt.Sprintf("%d: %s", bundle.Block, strings.Replace(line, "STOP 0", "PROPOSE", 1)))
	}
}

func (p *blockPlayer) Restore() { p.Check(p.restore()) }

func (p *blockPlayer) restore() (err error) {
	load := func(key []byte) ([]byte, error) { return p.records[string(key)], nil }
	p.broadcast, err = protocol.New(protocol.Config{
		Members: p.members, Ordered: true, Load: load,
		Share: func(protocol.Slot) (protocol.Share, error) { return protocol.Share{}, nil },
	})
	p.Check(err)
	p.blocks, err = NewBlocks(Config{
		Members: p.members, Broadcast: p.broadcast, Load: load,
		Coin: func(_ uint64, subject, round uint8) Tosser {
			return &riggedCoin{p: &p.player, good: goodShare(int(subject), int(round))}
		},
	})
	if err != nil {
		return err
	}
	for _, id := range p.approvalCerts {
		p.blocks.Hold(id)
	}
	return nil
}

// passBlock makes the others run one block that holds member 1's next slot.
func (p *blockPlayer) passBlock() {
	p.play("commit 1", "1,2: SURE 0,1,2,3 - 0,1,0,0", "1,2: DONE 0,1,2,3 yes")
	p.block++
}

func TestRecordsDoNotGrowWithTheBlocks(t *testing.T) {
	p := newBlockPlayer(t, 4)
	ownRecords := func() (count int) {
		for key, value := range p.records {
			if value != nil && (key[0] == 's' || key == blockKey) {
				count++
			}
		}
		return count
	}
	p.passBlock()
	first := ownRecords()
	for range 200 {
		p.passBlock()
	}
	if p.Restore(); p.blocks.Block() != 202 || p.broadcast.Enqueued(1) != 201 || ownRecords() != first {
		t.Errorf("block %d is open, with %d records; block 2 had %d", p.blocks.Block(), ownRecords(), first)
	}
	for range 100 { // a liar adds a page in each turn
		p.play("3: VAL 0 0 yes")
	}
	p.Restore()
	if p.passBlock(); ownRecords() > keptPages+1 {
		t.Errorf("a liar's block has left %d records", ownRecords())
	}
}

func TestTooManyStatementsInABlockAreAFault(t *testing.T) {
	p := newBlockPlayer(t, 4)
	for range statementsPerMember {
		p.play("3: VAL 0,1,2,3 0 yes")
	}
	if len(p.Trace) > 0 {
		t.Fatalf("330n statements led to %q", p.Trace)
	}
	p.Restore()
	pages := p.blocks.pages
	if p.play("3: VAL 0 0 yes"); !slices.Equal(p.Trace, []string{"blame 3: second vote"}) || p.blocks.pages != pages {
		t.Errorf("one more led to %q, and to %d more pages", p.Trace, p.blocks.pages-pages)
	}
}

// In a group of 32, the SEENs and SUREs for 32 different reports do not fit in one bundle.
func TestAFullBundleIsFollowedByAnother(t *testing.T) {
	const members = keys.MaxOrderedMembers
	p := newBlockPlayer(t, members)
	p.play("commit 1", "approval-cert a")
	for subject := range members {
		for from := 1; from <= members/3+1; from++ {
			p.Command(strings.Fields(fmt.Sprintf("%d: SURE %d a %d%s", from, subject, subject, strings.Repeat(",0", members-1))))
		}
	}
	p.Command(strings.Fields("1: PROPOSE a 0" + strings.Repeat(",0", members-1)))
	p.Trace = nil
	if p.Settle(); len(p.Trace) != members+1 {
		t.Errorf("said %q", p.Trace)
	}
	p.Trace = nil
	p.Restore()
	if p.Settle(); len(p.Trace) > 0 {
		t.Errorf("after a restart, said %q again", p.Trace)
	}
}

func TestTheLargestBundleFitsInAFrame(t *testing.T) {
	bundle := Bundle{Block: 1 << 63}
	for round := range maxEntries {
		bundle.Add(Statement{Word: Coin, Subject: keys.MaxOrderedMembers - 1, Round: fixedRounds + round})
	}
	if size := len(bundle.Encode()); size > wire.MaxStatementsFrame || bundle.Add(Statement{Word: Done, Values: No}) {
		t.Errorf("a full bundle has %d bytes and %d entries", size, len(bundle.entries))
	}
}

// The bytes are written by hand from the manual's page on formats, for a group of four.
const (
	bundleVector    = "ac02" + "01020000010200" + "040b0002" + "080401"
	successorVector = "01" + "0301" + "01aa00000000000000000000000000000000000000000000000000000000000000" + "00000000"
)

func fromHex(text string) string {
	data, _ := hex.DecodeString(text)
	return string(data)
}

func TestBundleVectors(t *testing.T) {
	yes := func(subject int) Statement { return Statement{Word: Val, Subject: subject, Values: Yes} }
	for want, c := range map[string]struct {
		block      uint64
		statements []Statement
	}{
		bundleVector: {300, []Statement{
			{Word: Propose, Subject: 1, Report: Report{Committed: []uint64{0, 1, 2, 0}}}, yes(0), {Word: Done, Subject: 2, Values: No}, yes(1), yes(3),
		}},
		successorVector: {1, []Statement{{Word: Sure, Report: Report{keys.GroupID{0xaa}, make([]uint64, 4)}}}},
	} {
		bundle := Bundle{Block: c.block}
		for _, s := range c.statements {
			bundle.Add(s)
		}
		decoded, err := DecodeBundle(fromHex(want), 4)
		if got := hex.EncodeToString([]byte(bundle.Encode())); got != want || err != nil || decoded.count() != len(c.statements) {
			t.Errorf("got %s, want %s, which has %d statements: %v", got, want, decoded.count(), err)
		}
	}
}

func TestBadBundlesAreRefused(t *testing.T) {
	for why, input := range map[string]string{
		"nothing":             "",
		"block 0":             "00" + "080101",
		"no entry":            "01",
		"no subject":          "01" + "080001",
		"no such member":      "01" + "081001",
		"word 9":              "01" + "090101",
		"CONF in round 1":     "01" + "06010101",
		"a successor of zero": "01" + "010101" + strings.Repeat("00", 36),
		"a report cut short":  "01" + "010100000000",
		"33 entries":          "01" + strings.Repeat("080101", 33),
	} {
		if bundle, err := DecodeBundle(fromHex(input), 4); err == nil {
			t.Errorf("%s: accepted as %+v", why, bundle)
		}
	}
}

// FuzzBundles checks that any bundle which is accepted is encoded again as the same bytes. It also checks that one
// member's frame, whatever it holds, makes us say nothing but SEEN, and leaves records that can be restored.
func FuzzBundles(f *testing.F) {
	f.Add([]byte(fromHex(bundleVector)))
	f.Add([]byte(fromHex(successorVector)))
	f.Add([]byte(fromHex("01" + "01080000000000" + "070f02" + strings.Repeat("09", 96) + "06010203")))
	f.Fuzz(func(t *testing.T, data []byte) {
		bundle, err := DecodeBundle(string(data), 4)
		if err == nil && bundle.Encode() != string(data) {
			t.Fatalf("read %x as %+v", data, bundle)
		}
		p := newBlockPlayer(t, 4)
		p.unread[3] = []protocol.Frame{{Kind: protocol.Statements, Statements: string(data)}}
		p.Settle()
		p.Restore()
		p.Settle()
		if slices.ContainsFunc(p.Trace, func(line string) bool {
			return !strings.HasPrefix(line, "1: SEEN 3") && !strings.HasPrefix(line, "blame 3")
		}) {
			t.Fatalf("%x led to %q", data, p.Trace)
		}
	})
}

// FuzzStoredBlock checks that damaged records of the open block are refused or restored, and never cause a panic.
func FuzzStoredBlock(f *testing.F) {
	block, page := []byte(fromHex("010001"+"0000010100000000")), []byte(fromHex("0108"+"0101020000010000"))
	f.Add(block, page)
	f.Add(block[:3], page)
	f.Add(block, append(bytes.Clone(page), 0))
	f.Fuzz(func(t *testing.T, block, page []byte) {
		p := newBlockPlayer(t, 4)
		maps.Copy(p.records, map[string][]byte{blockKey: block, string(pageKey(0)): page})
		if err := p.restore(); err != nil {
			if !strings.Contains(err.Error(), "damaged") {
				t.Fatal(err)
			}
			return
		}
		if block != nil && !bytes.Equal(p.blocks.encodeBlock(), block) {
			t.Fatalf("read %x as %x", block, p.blocks.encodeBlock())
		}
		p.Settle()
	})
}
