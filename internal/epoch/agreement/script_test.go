package agreement

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/script"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// TestScripts plays each file in testdata against member 0. The commands are:
//
//	group N                  start a machine
//	approval-cert a          hold an approval certificate; a letter is a successor
//	commit 1                 the broadcast commits member 1's next slot
//	1,2: SEEN 3 a 0,1,0,0    members 1 and 2 each say that of member 3's STOP; so too STOP and SURE
//	1,2: VAL 3 0 yes         the same, in round 0; so too AUX and CONF
//	1,2: COIN 3 2            their shares for round 2, which "bad" may follow
//	1,2: DONE 3 yes
//	toss yes                 how coins will fall
//
// A restored machine hears the others again. The scripts named block-* are for an ordered epoch, and
// [blockPlayer] describes how they differ.
func TestScripts(t *testing.T) {
	script.Run(t, func(s *script.Session) script.Player {
		if strings.Contains(s.Name(), "/block-") {
			return &blockPlayer{player: player{Session: s}}
		}
		return &player{Session: s}
	})
}

func newPlayer(t *testing.T) *player { return &player{Session: &script.Session{T: t}} }

type player struct {
	*script.Session

	members   int
	broadcast *protocol.Machine
	machine   *Machine
	heads     bool

	// These fields survive a restart of the machine.
	records       map[string][]byte
	said          [][]byte
	approvalCerts []keys.GroupID
	heard         [][]Statement // by member
	blamed        map[int]bool
}

func (p *player) Command(words []string) {
	switch words[0] {
	case "group":
		p.members = p.Number(words[1])
		p.records, p.said, p.approvalCerts = map[string][]byte{}, nil, nil
		p.heard, p.blamed = make([][]Statement, p.members), map[int]bool{}
		p.Restore()
	case "approval-cert":
		p.approvalCerts = append(p.approvalCerts, keys.GroupID{words[1][0]})
		p.machine.Hold(keys.GroupID{words[1][0]})
	case "commit":
		p.commit(p.Number(words[1]))
	case "toss":
		p.heads = words[1] == "yes"
	default:
		s, err := Decode(p.statement(words[1:]).Encode(), p.members)
		p.Check(err)
		for _, from := range p.Numbers(strings.TrimSuffix(words[0], ":")) {
			p.heard[from] = append(p.heard[from], s)
			p.machine.Hear(int(from), s)
		}
	}
}

func (p *player) commit(sender int) {
	f := protocol.Frame{Kind: protocol.Init, Slot: protocol.Slot{Sender: sender, Number: p.broadcast.Progress(sender).Committed + 1}, Digest: protocol.Digest{1}}
	_, err := p.broadcast.Read(sender, f)
	p.Check(err)
	f.Kind = protocol.Ready
	for from := 1; from < p.members; from++ {
		_, err := p.broadcast.Read(from, f)
		p.Check(err)
	}
}

func (p *player) statement(words []string) Statement {
	s := Statement{Word: Word(slices.Index([]string{"", "STOP", "SEEN", "SURE", "VAL", "AUX", "CONF", "COIN", "DONE"}, words[0])), Subject: p.Number(words[1])}
	last := words[len(words)-1]
	if s.Word.hasRound() {
		s.Round = p.Number(words[2])
	}
	switch {
	case s.Word <= Sure:
		s.Report = Report{Committed: p.Numbers(last)}
		if words[2] != "-" {
			s.Report.Successor[0] = words[2][0]
		}
	case s.Word != Coin:
		s.Values = Values(slices.Index([]string{"", "no", "yes", "both"}, last))
	case last != "bad":
		s.Share = goodShare(s.Subject, s.Round)
	}
	return s
}

func describe(s Statement) string {
	switch {
	case s.Word <= Sure:
		return fmt.Sprint(s.Word, " ", s.Subject, " ", describeReport(s.Report))
	case s.Word == Done:
		return fmt.Sprint(s.Word, " ", s.Subject, " ", s.Values)
	case s.Word == Coin:
		return fmt.Sprint(s.Word, " ", s.Subject, " ", s.Round)
	}
	return fmt.Sprint(s.Word, " ", s.Subject, " ", s.Round, " ", s.Values)
}

func describeReport(r Report) string {
	return fmt.Sprintf("%c %s", max(r.Successor[0], '-'), strings.NewReplacer("[", "", "]", "", " ", ",").Replace(fmt.Sprint(r.Committed)))
}

func (p *player) Settle() {
	p.Check(p.broadcast.Settle())
	cut := p.machine.Settle()
	p.Check(p.broadcast.Settle())
	turn, below := p.machine.Flush(), p.broadcast.Flush()
	for _, record := range slices.Concat(turn.Records, below.Records) {
		p.records[string(record.Key)] = record.Value
	}
	for _, member := range turn.Cheats {
		if !p.blamed[member] {
			p.blamed[member] = true
			p.Note(fmt.Sprint("blame ", member))
		}
	}
	for _, data := range turn.Statements {
		s, err := Decode(data, p.members)
		p.Check(err)
		p.said = append(p.said, data)
		p.Note(describe(s))
	}
	if o := p.machine.Outcome(); cut {
		p.Note("cut " + describeReport(Report{o.Successor, o.Cut}))
	}
	for _, f := range below.Frames {
		if f.Kind >= protocol.Ack {
			p.Note(fmt.Sprint(f.Kind, " ", f.Slot))
		}
	}
}

func (p *player) Restore() {
	load := func(key []byte) ([]byte, error) { return p.records[string(key)], nil }
	var err error
	p.broadcast, err = protocol.New(protocol.Config{
		Members: p.members, Load: load,
		Share: func(protocol.Slot) (protocol.Share, error) { return protocol.Share{}, nil },
	})
	p.Check(err)
	p.machine, err = New(Config{
		Members: p.members, Broadcast: p.broadcast, Said: p.said, Load: load,
		Coin: func(_ uint64, subject, round uint8) Tosser {
			return &riggedCoin{p: p, good: goodShare(int(subject), int(round))}
		},
	})
	p.Check(err)
	for _, id := range p.approvalCerts {
		p.machine.Hold(id)
	}
	for from, statements := range p.heard {
		for _, s := range statements {
			p.machine.Hear(from, s)
		}
	}
}

// A riggedCoin gives the result that the script has set. Package keys tests the real coin.
type riggedCoin struct {
	p      *player
	good   keys.DecryptionShare
	shares int
}

func goodShare(subject, round int) keys.DecryptionShare {
	return keys.DecryptionShare{1, byte(subject), byte(round)}
}

func (c *riggedCoin) Share() keys.DecryptionShare { return c.good }

func (c *riggedCoin) Add(_ int, share keys.DecryptionShare) bool {
	if share == c.good {
		c.shares++
	}
	return share == c.good
}

func (c *riggedCoin) Toss() (heads, known bool) {
	return c.p.heads, c.shares >= c.p.members-(c.p.members-1)/3
}
