package protocol

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/script"
)

// TestScripts plays each file in testdata against member 0. The commands are:
//
//	group N WINDOW      start a machine, which opens two slots at once; "ordered" may follow
//	1,2: ECHO 3/1 a     members 1 and 2 each log that frame; a letter is a digest
//	publish a           fill our next slot
//	opened 3/1          that opening succeeded
//	rejected 3/1 2      it failed, for member 2's share was bad
//	fetched 3/1 a       repair brought a ciphertext
//	told 2 3/1 a        repair brought member 2's READY
//	wants               list what repair should ask for
//	limit 3 1           ECHO no slot of member 3 after 3/1
//	stop                apply rule C1
//	cut 0,2,1,0         apply rule C5, with that last slot of each sender
//	order 0,2,1,0       apply rule O4, with that cut
//	finished            ask whether the epoch is over here
func TestScripts(t *testing.T) {
	script.Run(t, func(s *script.Session) script.Player { return &player{Session: s} })
}

func newPlayer(t *testing.T) *player { return &player{Session: &script.Session{T: t}} }

type player struct {
	*script.Session

	cfg     Config
	machine *Machine
	records map[string][]byte
	unread  [][]Frame
	offered map[Slot]bool
	opened  map[Slot]bool
	limits  map[int]uint64 // ECHO limits by sender, which are set again after a restart
}

func (p *player) Command(words []string) {
	switch words[0] {
	case "group":
		p.records, p.offered, p.opened = map[string][]byte{}, map[Slot]bool{}, map[Slot]bool{}
		p.cfg = Config{
			Members: p.Number(words[1]), Window: uint64(p.Number(words[2])), Cache: 2, Ordered: slices.Contains(words, "ordered"),
			Load:  func(key []byte) ([]byte, error) { return p.records[string(key)], nil },
			Share: func(s Slot) (Share, error) { return shareFor(s), nil },
		}
		p.unread, p.limits = make([][]Frame, p.cfg.Members), map[int]uint64{}
		p.Restore()
	case "publish":
		slot, _ := p.machine.NextSlot()
		if p.machine.Propose(slot, Digest{words[1][0]}) != nil {
			p.Note("window full")
		}
	case "opened":
		p.opened[p.slot(words[1])] = true
		p.machine.Opened(p.slot(words[1]), true, nil)
	case "rejected":
		delete(p.offered, p.slot(words[1]))
		p.machine.Opened(p.slot(words[1]), false, []int{p.Number(words[2])})
	case "fetched":
		if !p.machine.RepairCiphertext(p.slot(words[1]), Digest{words[2][0]}) {
			p.Note("not wanted")
		}
	case "told":
		p.machine.RepairReady(p.Number(words[1]), p.slot(words[2]), Digest{words[3][0]})
	case "wants":
		p.listWants()
	case "limit":
		sender, last := p.Number(words[1]), uint64(p.Number(words[2]))
		p.limits[sender] = last
		p.machine.LimitEchoes(sender, last)
	case "stop":
		p.Note(fmt.Sprint("stopped at ", p.machine.Stop()))
	case "cut":
		p.machine.Cut(p.Numbers(words[1]))
	case "order":
		p.Check(p.machine.Order(p.Numbers(words[1]), 0))
	case "finished":
		p.Note(fmt.Sprint(p.machine.Finished()))
	default:
		p.log(words)
	}
}

func (p *player) listWants() {
	for want := range p.machine.Wants() {
		if want.Ciphertext {
			p.Note(fmt.Sprintf("ciphertext %v %c", want.Slot, want.Digest[0]))
		}
		if want.Readies {
			p.Note(fmt.Sprint("readies ", want.Slot))
		}
	}
}

func (p *player) log(words []string) {
	f := Frame{Kind: Kind(slices.Index([]string{"", "INIT", "ECHO", "READY", "ACK", "BLANK", "SHARE"}, words[1])), Slot: p.slot(words[2])}
	if f.Kind < Ack {
		f.Digest[0] = words[3][0]
	}
	f.Share = shareIn(f)
	for word := range strings.SplitSeq(strings.TrimSuffix(words[0], ":"), ",") {
		from := p.Number(word)
		p.unread[from] = append(p.unread[from], f)
		if p.read(from); len(p.unread[from]) > 0 {
			p.Note(fmt.Sprint("paused ", from))
		}
	}
}

func (p *player) read(from int) (moved bool) {
	for len(p.unread[from]) > 0 {
		verdict, err := p.machine.Read(from, p.unread[from][0])
		p.Check(err)
		if verdict.Paused {
			break
		}
		if verdict.Fault != "" {
			p.Note(fmt.Sprintf("blame %d: %s", from, verdict.Fault))
		}
		p.unread[from], moved = p.unread[from][1:], true
	}
	return moved
}

func (p *player) Settle() {
	for moved := true; moved; {
		p.Check(p.machine.Settle())
		p.flush()
		moved = false
		for _, opening := range p.machine.Openings() {
			if slices.ContainsFunc(opening.Shares, func(s MemberShare) bool { return s.Share != shareFor(opening.Slot) }) {
				p.Fatalf("%v is opened with a share that is not its own", opening.Slot)
			}
			if p.opened[opening.Slot] { // it was opened before a restart
				p.machine.Opened(opening.Slot, true, nil)
				moved = true
			} else if !p.offered[opening.Slot] {
				p.offered[opening.Slot] = true
				p.Note(fmt.Sprint("open ", opening.Slot))
			}
		}
		for from := range p.unread {
			moved = p.read(from) || moved
		}
	}
}

func (p *player) flush() {
	turn := p.machine.Flush()
	for _, record := range turn.Records {
		p.records[string(record.Key)] = record.Value
	}
	for _, slot := range turn.Equivocated {
		p.Note(fmt.Sprintf("blame %d: %s", slot.Sender, Equivocation))
	}
	for _, slot := range turn.Delivered {
		p.Note(fmt.Sprint("deliver ", slot))
	}
	for _, f := range turn.Frames {
		if f.Share != shareIn(f) {
			p.Fatalf("%v %v has the share %x", f.Kind, f.Slot, f.Share[:3])
		}
		if f.Kind >= Ack {
			p.Note(fmt.Sprint(f.Kind, " ", f.Slot))
		} else {
			p.Note(fmt.Sprintf("%v %v %c", f.Kind, f.Slot, f.Digest[0]))
		}
	}
}

func shareFor(s Slot) Share { return Share{1, byte(s.Sender), byte(s.Number)} }

func shareIn(f Frame) Share {
	if f.Kind == Ack || f.Kind == Reveal {
		return shareFor(f.Slot)
	}
	return Share{}
}

func (p *player) Restore() {
	var err error
	p.machine, err = New(p.cfg)
	p.Check(err)
	for sender, last := range p.limits {
		p.machine.LimitEchoes(sender, last)
	}
}

func (p *player) slot(word string) Slot {
	sender, number, _ := strings.Cut(word, "/")
	return Slot{p.Number(sender), uint64(p.Number(number))}
}
