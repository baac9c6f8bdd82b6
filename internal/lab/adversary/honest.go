package adversary

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// An entry is a frame, with its ciphertext if it is an INIT.
type entry struct {
	protocol.Frame
	data []byte
}

// is reports whether the frame is of that kind. Both frames of an ACK that is split in two count as ACKs.
func (e entry) is(kind protocol.Kind) bool {
	return e.Kind == kind || kind == protocol.Ack && (e.Kind == protocol.Blank || e.Kind == protocol.Reveal)
}

// hasShare reports whether the frame carries a decryption share.
func (e entry) hasShare() bool { return e.Kind == protocol.Ack || e.Kind == protocol.Reveal }

func initOf(slot protocol.Slot, c keys.Ciphertext) entry {
	return entry{protocol.Frame{Kind: protocol.Init, Slot: slot, Digest: c.Digest}, c.Data}
}

// A draft is a batch that has no slot yet. Calling it encrypts the batch for a slot number.
type draft func(number uint64) keys.Ciphertext

func (m *Member) version() batch.Version { return batch.Version(m.group.Protocol()) }

// pack returns the messages as a buffer for Keyring.Seal.
func (m *Member) pack(messages ...[]byte) []byte {
	header := batch.Header{Time: time.Now(), Runs: batch.Runs{{Messages: len(messages)}}}
	buffer := m.version().AppendHeader(make([]byte, keys.SealPrefix), header)
	for _, message := range messages {
		buffer = batch.Append(buffer, message)
	}
	return buffer
}

func (m *Member) draftOf(messages ...[]byte) draft {
	buffer := m.pack(messages...)
	return func(number uint64) keys.Ciphertext { return m.ring.Seal(number, buffer) }
}

func (m *Member) ownSlot(number uint64) protocol.Slot {
	return protocol.Slot{Sender: m.self, Number: number}
}

// Publish sends messages as one batch, and returns once the batch has a slot.
func (m *Member) Publish(ctx context.Context, messages ...[]byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.hooks.publish()
	m.drafts = append(m.drafts, m.draftOf(messages...))
	m.settle()
	return m.await(ctx, func() bool { return len(m.drafts) == 0 })
}

// AwaitShares waits until n−f members, counting this one, have ACKed this member's first count slots. Those
// slots are then committed. In a causal epoch, anyone can then decrypt them.
func (m *Member) AwaitShares(ctx context.Context, count uint64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.await(ctx, func() bool {
		ackers := 0
		for voter := range m.group.Size() {
			if m.machine.Acked(voter, m.self) >= count {
				ackers++
			}
		}
		return ackers >= m.group.Threshold()
	})
}

func (m *Member) startRules() (err error) {
	size, ordered := m.group.Size(), m.group.Ordered()
	m.machine, err = protocol.New(protocol.Config{Members: size, Self: m.self, Ordered: ordered, Load: m.load, Share: m.share})
	if err != nil || !ordered {
		return err
	}
	m.blocks, err = agreement.NewBlocks(agreement.Config{
		Members: size, Self: m.self, Broadcast: m.machine, Load: m.load,
		Coin: func(block uint64, subject, round uint8) agreement.Tosser {
			return m.ring.BlockCoin(block, subject, round)
		},
	})
	return err
}

func (m *Member) load(key []byte) ([]byte, error) { return m.records[string(key)], nil }

func (m *Member) share(slot protocol.Slot) (protocol.Share, error) {
	share, err := m.ring.Share(m.held[slot].Capsule)
	return protocol.Share(share), err
}

// settle runs the protocol's rules, and appends the resulting frames to each follower's log, as changed by
// the hooks.
func (m *Member) settle() {
	if err := m.runRules(); err != nil {
		m.tasks.Stop(err)
		return
	}
	if m.blocks != nil {
		m.blocks.Flush() // its records would be needed only after a restart
	}
	turn := m.machine.Flush()
	for _, record := range turn.Records {
		m.records[string(record.Key)] = record.Value
		if record.Value == nil {
			delete(m.records, string(record.Key))
		}
	}
	for _, frame := range turn.Frames {
		e := entry{Frame: frame}
		if frame.Kind == protocol.Init {
			e.data = m.held[frame.Slot].Data
		}
		m.say(e)
	}
	for _, slot := range turn.Delivered {
		if slot.Number > keptSlots {
			delete(m.held, protocol.Slot{Sender: slot.Sender, Number: slot.Number - keptSlots})
		}
	}
	close(m.changed)
	m.changed = make(chan struct{})
}

func (m *Member) runRules() (err error) {
	for moved := true; moved; {
		if err := m.machine.Settle(); err != nil {
			return err
		}
		if moved = false; m.blocks != nil {
			if moved, err = m.blocks.Settle(false); err != nil {
				return err
			}
		}
		for _, opening := range m.machine.Openings() {
			m.machine.Opened(opening.Slot, true, nil) // the adversary does not need the plaintext
			moved = true
		}
		if slot, room := m.machine.NextSlot(); room && len(m.drafts) > 0 {
			c := m.drafts[0](slot.Number)
			m.drafts, m.held[slot], moved = m.drafts[1:], c, true
			if err := m.machine.Propose(slot, c.Digest); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *Member) say(e entry) {
	for to := range m.logs {
		if to != m.self {
			m.logs[to].entries = append(m.logs[to].entries, m.hooks.show(to, e)...)
		}
	}
}

// take reads one frame of a peer's log. It waits while the frame is beyond the window, or of a later block.
func (m *Member) take(ctx context.Context, from int, frame protocol.Frame, c keys.Ciphertext) error {
	read := m.machine.Read
	if frame.Kind == protocol.Statements && m.blocks != nil {
		read = m.blocks.Read
	}
	verdict, err := read(from, frame)
	if verdict.Paused {
		m.settle()
		unpaused := func() bool {
			verdict, err = read(from, frame)
			return !verdict.Paused
		}
		if err := m.await(ctx, unpaused); err != nil {
			return err
		}
	}
	if err != nil {
		m.tasks.Stop(err)
		return err
	}
	if verdict.Hold {
		m.held[frame.Slot] = c
	}
	cursor := &m.cursors[from]
	cursor.Position, cursor.Hash = cursor.Position+1, cursor.Hash.Next(frame)
	m.hooks.heard(from, entry{frame, c.Data})
	return nil
}
