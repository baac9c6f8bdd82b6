package protocol

import (
	"errors"
	"strings"
	"testing"
)

func emptyConfig(members int) Config {
	return Config{
		Members: members,
		Load:    func([]byte) ([]byte, error) { return nil, nil },
		Share:   func(Slot) (Share, error) { return Share{}, nil },
	}
}

// The protocol's proofs depend on these overlaps, which must hold for every n and not only for n = 3f+1.
func TestQuorumsOverlap(t *testing.T) {
	for n := 1; n <= MaxMembers; n++ {
		m, err := New(emptyConfig(n))
		if err != nil {
			t.Fatal(err)
		}
		f := (n - 1) / 3
		for claim, holds := range map[string]bool{
			"two ECHO quorums share a correct member":       2*m.echoQuorum-n > f,
			"ACKs and ECHOs share a correct member":         m.shareQuorum+m.echoQuorum-n > f,
			"support includes a correct member":             m.readySupport > f,
			"a commit leaves support among correct members": m.commitQuorum-f >= m.readySupport,
			"correct members alone make every quorum":       max(m.echoQuorum, m.commitQuorum, m.shareQuorum) <= n-f,
		} {
			if !holds {
				t.Errorf("n = %d: not true that %s", n, claim)
			}
		}
	}
}

func TestBadConfigIsRefused(t *testing.T) {
	outsider := emptyConfig(4)
	outsider.Self = 4
	for _, cfg := range []Config{emptyConfig(0), emptyConfig(MaxMembers + 1), outsider, {Members: 4}} {
		if _, err := New(cfg); err == nil {
			t.Errorf("accepted member %d of %d", cfg.Self, cfg.Members)
		}
	}
}

func TestStorageErrorsAreReturned(t *testing.T) {
	cfg, broken := emptyConfig(1), errors.New("broken")
	cfg.Share = func(Slot) (Share, error) { return Share{}, broken }
	m, _ := New(cfg)
	if err := m.Propose(Slot{0, 1}, Digest{1}); err != nil {
		t.Fatal(err)
	}
	if err := m.Settle(); !errors.Is(err, broken) {
		t.Errorf("Settle gave %v", err)
	}
	cfg.Load = func([]byte) ([]byte, error) { return []byte{0xff}, nil }
	if _, err := New(cfg); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("New gave %v", err)
	}
}

// FuzzRecords restores a machine from arbitrary records, and runs it.
func FuzzRecords(f *testing.F) {
	m, _ := New(emptyConfig(4))
	open := m.newTally(Slot{1, 2})
	open.init, open.echoes[2], open.acks = Digest{1}, vote{Digest{2}, 7}, []ack{{voter: 3, position: 9}, {voter: 0, position: 4, state: withheld}}
	queued := tally{committed: true, acks: open.acks}
	m.members[1].committed, m.queue.head, m.queue.tail = 1, Slot{1, 1}, Slot{1, 1}
	f.Add(m.encodeProgress(), m.members[1].encode(), queued.encode(), open.encode(), []byte(nil), []byte(nil))
	m.members[1].extras = 1
	end := closingState{revealed: make([]uint64, 4), blank: []uint64{0, 1, 0, 0}, cut: []uint64{0, 2, 0, 0}}
	f.Add(m.encodeProgress(), m.members[1].encode(), queued.encode(), open.encode(), end.encode(), make([]byte, len(Share{})))
	m.cfg.Ordered = true
	f.Add(m.encodeProgress(), m.members[1].encode(), queued.encode(), open.encode(), []byte(nil), []byte(nil))
	f.Fuzz(func(t *testing.T, progress, voter, first, second, end, share []byte) {
		records := map[string][]byte{
			string(progressKey()): progress, string(voterKey(1)): voter,
			string(tallyKey(Slot{1, 1})): first, string(tallyKey(Slot{1, 2})): second,
			string(withheldKey(Slot{1, 1})): share,
		}
		if len(end) > 0 {
			records[string(closingKey())] = end
		}
		cfg := emptyConfig(4)
		cfg.Load = func(key []byte) ([]byte, error) { return records[string(key)], nil }
		for _, cfg.Ordered = range []bool{false, true} {
			m, err := New(cfg)
			if err == nil && cfg.Ordered {
				err = m.Order([]uint64{0, m.Progress(1).Committed, 0, 0}, 0)
			}
			if err == nil {
				err = m.Settle()
			}
			if err != nil && !strings.Contains(err.Error(), "damaged") {
				t.Fatalf("the error does not name the cause: %v", err)
			}
		}
	})
}
