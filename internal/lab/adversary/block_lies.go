package adversary

import (
	"math"
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A BlockLie is one way to lie in the agreement on blocks.
type BlockLie string

// The lies. A correct member can prove only the last three.
const (
	Contrary   BlockLie = "contrary"   // it names the other value in every vote, and spoils its shares of the coins
	TwoFaced   BlockLie = "two-faced"  // every report that it sends or backs has other numbers
	Censor     BlockLie = "censor"     // it reports no slots, backs no other report, and votes that none of those counts
	Boaster    BlockLie = "boaster"    // its report has slots that nobody has committed
	Usurper    BlockLie = "usurper"    // its report names a successor that nobody has approved
	Undecided  BlockLie = "undecided"  // it never says DONE
	RunsAhead  BlockLie = "runs ahead" // after some honest blocks, it speaks in a block that will never open
	GoesBack   BlockLie = "goes back"  // it also makes each statement in the block before
	Repetitive BlockLie = "repetitive" // in one block it makes more statements than a member may
	Garbled    BlockLie = "garbled"    // each frame is followed by one that cannot be decoded
)

// BlockLies lists all the lies.
var BlockLies = []BlockLie{Contrary, TwoFaced, Censor, Boaster, Usurper, Undecided, RunsAhead, GoesBack, Repetitive, Garbled}

const (
	// lateLieBlock is the block in which RunsAhead and Repetitive begin to lie.
	lateLieBlock = 3
	// repeats is enough copies of one entry about all subjects to exceed the limit on a block's statements.
	repeats = 331
)

// FalseStatements tells a lie in the agreement on blocks to the members in To. The others get the honest
// statements. It adds to the behaviours that come before it, and does nothing in a causal epoch.
//
// Tried counts the frames that the lie has changed or added to.
type FalseStatements struct {
	To  []string // members' names
	Lie BlockLie
	// Told, if set, is called for each frame that the lie changes. It must not call the Member.
	Told func()
}

func (b FalseStatements) install(m *Member) {
	show := m.hooks.show
	m.hooks.show = func(to int, e entry) []entry {
		if e.Kind != protocol.Statements || !m.among(b.To, to) {
			return show(to, e)
		}
		var shown []entry
		told := b.Lie.tell(m, e.Statements)
		for _, statements := range told {
			shown = append(shown, entry{Frame: protocol.Frame{Kind: protocol.Statements, Statements: statements}})
		}
		if !slices.Equal(told, []string{e.Statements}) {
			if m.tried.Add(1); b.Told != nil {
				b.Told()
			}
		}
		return shown
	}
}

// tell returns the contents of the frames that take the place of one honest frame of statements.
func (lie BlockLie) tell(m *Member, honest string) []string {
	bundle, err := agreement.DecodeBundle(honest, m.group.Size())
	if err != nil {
		m.tasks.Stop(err)
		return nil
	}
	var said []agreement.Statement
	for s := range bundle.Statements() {
		if s, says := lie.falsify(m.self, s); says {
			said = append(said, s)
		}
	}
	frames := encodeStatements(bundle.Block, said)
	switch {
	case lie == RunsAhead && bundle.Block >= lateLieBlock:
		return encodeStatements(math.MaxUint64, said)
	case lie == GoesBack && bundle.Block > 1:
		return append(frames, encodeStatements(bundle.Block-1, said)...)
	case lie == Repetitive && bundle.Block == lateLieBlock && slices.ContainsFunc(said, func(s agreement.Statement) bool { return s.Word == agreement.Done }):
		var votes []agreement.Statement
		for subject := range m.group.Size() {
			votes = append(votes, agreement.Statement{Word: agreement.Val, Subject: subject, Values: agreement.No})
		}
		return append(frames, slices.Repeat(encodeStatements(bundle.Block, votes), repeats)...)
	case lie == Garbled:
		return append(frames, honest+"\xff")
	}
	return frames
}

// falsify returns what the member says in place of an honest statement, or false if it says nothing.
func (lie BlockLie) falsify(self int, s agreement.Statement) (_ agreement.Statement, says bool) {
	own, hasReport := s.Subject == self, s.Report.Committed != nil
	s.Report.Committed = slices.Clone(s.Report.Committed) // the statements of one entry share it
	switch {
	case lie == Contrary && s.Word == agreement.Coin:
		s.Share[0]++
	case lie == Contrary && (s.Values == agreement.Yes || s.Values == agreement.No):
		s.Values ^= agreement.Both
	case lie == TwoFaced && hasReport:
		for sender := range s.Report.Committed {
			s.Report.Committed[sender] ^= 1
		}
	case lie == Censor && own:
		clear(s.Report.Committed)
	case lie == Censor && s.Values != 0:
		s.Values = agreement.No
	case lie == Boaster && own && hasReport:
		s.Report.Committed[self] = math.MaxUint8
	case lie == Usurper && own && hasReport:
		s.Report.Successor = keys.GroupID{1}
	case lie == Censor && hasReport, lie == Undecided && s.Word == agreement.Done:
		return s, false
	}
	return s, true
}

// encodeStatements returns the contents of as many frames as the statements need.
func encodeStatements(block uint64, said []agreement.Statement) (frames []string) {
	for len(said) > 0 {
		bundle := agreement.Bundle{Block: block}
		for len(said) > 0 && bundle.Add(said[0]) {
			said = said[1:]
		}
		frames = append(frames, bundle.Encode())
	}
	return frames
}

// WatchShares looks in the peers' logs for a decryption share that comes too early to keep the order blind. It
// judges each log by itself. Before a share, the log must have a DONE for every agreement of its latest block, and a
// SURE in that block for a report that counts the slot.
//
// It adds to the behaviours that come before it, tells no lie, and does nothing in a causal epoch.
type WatchShares struct {
	// Seen is called for each share. It must not call the Member.
	Seen func(member string, slot protocol.Slot, early bool)
}

func (b WatchShares) install(m *Member) {
	if !m.group.Ordered() {
		return
	}
	size, heard := m.group.Size(), m.hooks.heard
	logs := make([]watchedLog, size)
	for i := range logs {
		logs[i] = watchedLog{shared: make([]uint64, size), cut: make([]uint64, size), reported: make([]uint64, size), done: make([]bool, size)}
	}
	m.hooks.heard = func(from int, e entry) {
		heard(from, e)
		switch l := &logs[from]; e.Kind {
		case protocol.Statements:
			if bundle, err := agreement.DecodeBundle(e.Statements, size); err == nil { // another liar's frame may be garbled
				l.add(bundle)
			}
		case protocol.Ack, protocol.Reveal:
			sender := e.Slot.Sender
			l.shared[sender] = max(l.shared[sender], e.Slot.Number)
			b.Seen(m.group.Member(from).Name, e.Slot, slices.Contains(l.done, false) || e.Slot.Number > l.cut[sender]+l.reported[sender])
		}
	}
}

// A watchedLog is what one peer's log has shown so far.
type watchedLog struct {
	block uint64 // the latest
	done  []bool // by subject, whether the log has a DONE in that block

	// These are indexed by sender.
	shared   []uint64 // the last slot for which the log has a share
	cut      []uint64 // what shared was when the block began
	reported []uint64 // the highest number in the block's SUREs
}

func (l *watchedLog) add(bundle agreement.Bundle) {
	if bundle.Block != l.block {
		l.block = bundle.Block
		copy(l.cut, l.shared)
		clear(l.reported)
		clear(l.done)
	}
	for s := range bundle.Statements() {
		l.done[s.Subject] = l.done[s.Subject] || s.Word == agreement.Done
		if s.Word == agreement.Sure {
			for sender, count := range s.Report.Committed {
				l.reported[sender] = max(l.reported[sender], count)
			}
		}
	}
}
