package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

var attacks = []attack{
	{"front-run", (*attackRun).frontRun},
	{"equivocate", (*attackRun).equivocate},
	{"withhold", (*attackRun).withhold},
	{"bad-share", (*attackRun).badShare},
	{"copy-ciphertext", (*attackRun).copyCiphertext},
	{"garbage", (*attackRun).garbage},
	{"flood", (*attackRun).flood},
}

const bid = "I bid 100."

func oneBetter(message []byte) []byte { return fmt.Appendf(nil, "One better than: %s", message) }

func (s *attackRun) frontRun(ctx context.Context) error {
	if s.ordered {
		return s.frontRunPrepared(ctx)
	}
	plan := "it keeps its share to itself, so as to read a bid before anyone, and races its answer\nto the members that lag."
	if err := s.beginFrontRun(ctx, plan); err != nil {
		return err
	}
	if err := s.bidOverSlowLinks(ctx); err != nil {
		return err
	}
	s.said = []string{string(oneBetter([]byte(bid)))}
	s.tell("%s decrypts it, and publishes %q", s.attackerName, s.said[0])
	for _, i := range s.victims {
		heldBack := func() int { return s.group.Node(i).Status().BlockedVotes }
		if err := s.until(ctx, notUnderWay, func() bool { return s.attacker.HadChanceToCommit(s.group.Name(i), 1, heldBack) }); err != nil {
			return err
		}
	}
	s.tell("The answer has reached %s, and the bid has not.", s.list(s.victims))
	return s.endFrontRun(ctx, "all delivered the bid before the answer")
}

// frontRunPrepared adds an answer that was sealed beforehand. Only an ordered group promises to withstand that.
func (s *attackRun) frontRunPrepared(ctx context.Context) error {
	const plan = "it seals answers to two bids that it expects, and leaves both unfinished. It keeps its\n" +
		"share to itself, so as to read the real bid before anyone. It then finishes the answer\n" +
		"that fits, writes another, and races both to the members that lag."
	// The right guess goes to the larger half of the bystanders, which includes all that the victims will hear.
	// With the victims and the attacker, that half makes a quorum of ECHOs.
	half := len(s.bystanders) / 2
	wrong := adversary.PreparedAnswer{Guess: []byte("I bid 200."), Answer: []byte("I bid 201."), ShownTo: s.names(s.bystanders[:half])}
	right := adversary.PreparedAnswer{Guess: []byte(bid), Answer: []byte("I bid 101."), ShownTo: s.names(s.bystanders[half:])}
	if err := s.beginFrontRun(ctx, plan, wrong, right); err != nil {
		return err
	}
	if err := s.until(ctx, notUnderWay, func() bool { return s.attacker.Score().Reactions >= uint64(len(s.bystanders)) }); err != nil {
		return err
	}
	s.tell("%s seals %q for its first slot, and gets the vote of %s", s.attackerName, wrong.Answer, s.list(s.bystanders[:half]))
	s.tell("%s seals %q for the same slot, and gets the vote of %s", s.attackerName, right.Answer, s.list(s.bystanders[half:]))
	if err := s.bidOverSlowLinks(ctx); err != nil {
		return err
	}
	s.said = []string{string(right.Answer), string(oneBetter([]byte(bid)))}
	s.tell("%s decrypts it, finishes %q, and publishes %q", s.attackerName, s.said[0], s.said[1])
	for _, i := range s.victims {
		if err := s.until(ctx, notUnderWay, func() bool { return s.attacker.HasCommitted(s.group.Name(i), 1) }); err != nil {
			return err
		}
	}
	s.tell("The prepared answer has won its vote at %s, and the bid has not.", s.list(s.victims))
	if s.sharedEarly.Load() {
		return errors.New("a member gave its decryption share before the batch had its place")
	}
	s.tell("But %s could not read the bid until the bid's place was agreed.", s.attackerName)
	return s.endFrontRun(ctx, "all delivered the bid before both answers, even the prepared one")
}

func (s *attackRun) beginFrontRun(ctx context.Context, plan string, prepared ...adversary.PreparedAnswer) error {
	if err := s.gateVictims(); err != nil {
		return err
	}
	return s.begin(ctx, plan, adversary.All{
		adversary.FrontRun{Lagging: s.names(s.victims), Answer: oneBetter, Prepared: prepared},
		adversary.WatchShares{Seen: func(_ string, _ protocol.Slot, early bool) { s.sharedEarly.CompareAndSwap(false, early) }},
	}, s.correct)
}

// bidOverSlowLinks publishes the bid, and waits until the attacker has read it and a quorum has committed the
// attacker's first answer.
func (s *attackRun) bidOverSlowLinks(ctx context.Context) error {
	// Keep the victims from reading the logs of all but f of the bystanders. The votes that still reach the
	// victims are enough to commit the attacker's answer, and too few to commit the bid.
	unheard := s.bystanders[:len(s.bystanders)-len(s.victims)]
	s.tell("-- slow links: from %s to %s --", s.list(unheard), s.list(s.victims))
	for _, gates := range s.gates {
		for _, i := range unheard {
			gates.Shut(gate.Log, s.group.Node(i).ID())
		}
	}
	if err := s.say(ctx, 0, bid); err != nil {
		return err
	}
	if err := s.attacker.AwaitShares(ctx, 1); err != nil {
		return fmt.Errorf("%s: %w", notUnderWay, err)
	}
	return nil
}

func (s *attackRun) endFrontRun(ctx context.Context, claim string) error {
	s.tell("-- the links recover --")
	for _, gates := range s.gates {
		gates.Open()
	}
	s.verdict = func(histories [][]node.Message) error {
		return writeCheck(s.out, "front-run", claim, s.checkBidFirst(histories))
	}
	if err := s.awaitSaid(ctx); err != nil {
		return err
	}
	return s.leave()
}

// leave stops the attacker, which would otherwise answer the demo's last message too.
func (s *attackRun) leave() error {
	s.tell("-- %s leaves --", s.attackerName)
	return s.attacker.Close()
}

func (s *attackRun) checkBidFirst(histories [][]node.Message) error {
	for i, history := range histories {
		bidAt := slices.IndexFunc(history, is(s.group.Name(0), 1))
		if bidAt < 0 || slices.IndexFunc(history, is(s.attackerName, 1)) < bidAt {
			return fmt.Errorf("%s did not deliver the bid and then the answer", s.group.Name(i))
		}
	}
	return nil
}

func (s *attackRun) equivocate(ctx context.Context) error {
	const lie = "I vote no."
	plan := fmt.Sprintf("whatever it publishes, it shows %s a valid %q in the same slot.", s.list(s.victims), lie)
	if err := s.begin(ctx, plan, adversary.Equivocate{To: s.names(s.victims), Lie: []byte(lie)}, s.correct); err != nil {
		return err
	}
	if err := s.attackerPublishes(ctx, "I vote yes."); err != nil {
		return err
	}
	for _, i := range s.victims {
		if err := s.until(ctx, notUnderWay, func() bool { return s.attackerStatus(s.group.Node(i).Status()).Faults > 0 }); err != nil {
			return err
		}
	}
	s.tell("%s saw the lie lose the vote, and fetched the other version from a peer.", s.list(s.victims))
	return nil
}

func (s *attackRun) withhold(ctx context.Context) error {
	plan := fmt.Sprintf("it sends %s none of its batches, votes or shares, even on request.", s.list(s.victims))
	all := []protocol.Kind{protocol.Init, protocol.Echo, protocol.Ready, protocol.Ack, protocol.Statements}
	if err := s.begin(ctx, plan, adversary.Withhold{From: s.names(s.victims), Kinds: all}, s.correct); err != nil {
		return err
	}
	if err := s.attackerPublishes(ctx, "This is not for everyone."); err != nil {
		return err
	}
	if err := s.until(ctx, notUnderWay, func() bool { return s.attacker.Score().Reactions >= uint64(len(s.victims)) }); err != nil {
		return err
	}
	s.tell("%s learnt of it from the others' votes, and fetched it from a peer.", s.list(s.victims))
	return nil
}

func (s *attackRun) badShare(ctx context.Context) error {
	plan := "it sends wrong decryption shares, to make good messages look like garbage."
	if err := s.begin(ctx, plan, adversary.BadShare{}, s.bystanders); err != nil {
		return err
	}
	if err := s.say(ctx, 0, bid); err != nil {
		return err
	}
	if err := s.awaitCaught(ctx, 1); err != nil {
		return err
	}
	s.tell("%s fail to decrypt it, find out which share is wrong, and wait for a good one.", s.list(s.bystanders))
	return s.victimsArrive(ctx)
}

func (s *attackRun) copyCiphertext(ctx context.Context) error {
	plan := "it offers each encrypted batch of the others as its own, to have it decrypted early."
	if err := s.begin(ctx, plan, adversary.CopyCiphertext{}, s.correct); err != nil {
		return err
	}
	if err := s.say(ctx, 0, bid); err != nil {
		return err
	}
	if err := s.awaitCaught(ctx, 1); err != nil {
		return err
	}
	s.tell("%s offers a copy. The encryption ties it to %s's slot, so all refuse it.", s.attackerName, s.group.Name(0))
	s.verdict = func([][]node.Message) (err error) {
		if votes := s.attacker.Score().Reactions; votes > 0 {
			err = fmt.Errorf("the copies drew %d votes", votes)
		}
		return writeCheck(s.out, "secrecy", "no correct member voted for a copy", err)
	}
	return s.attackerPublishes(ctx, "Then I bid 90, unseen.")
}

func (s *attackRun) garbage(ctx context.Context) error {
	plan := "it sends two batches that look valid: one does not decrypt, and one only half parses."
	if err := s.begin(ctx, plan, adversary.Garbage{}, s.correct); err != nil {
		return err
	}
	s.tell("%s fills two slots with garbage", s.attackerName)
	if err := s.attackerPublishes(ctx, "This one is real."); err != nil {
		return err
	}
	if err := s.awaitCaught(ctx, 2); err != nil {
		return err
	}
	s.tell("All vote for the two, find them to be garbage, and skip them whole.")
	return nil
}

func (s *attackRun) flood(ctx context.Context) error {
	plan := "it floods all with shares for empty slots, repeated votes, votes on slots far ahead,\nand requests to send batches again."
	if err := s.begin(ctx, plan, adversary.Flood{}, s.correct); err != nil {
		return err
	}
	if err := s.say(ctx, 0, bid); err != nil {
		return err
	}
	pausedAtFarSlots := s.everywhere(func(status node.Status) bool {
		attacker := s.attackerStatus(status)
		return attacker.Faults >= adversary.FloodFaults && attacker.Ahead > 0
	})
	if err := s.until(ctx, notUnderWay, func() bool { return pausedAtFarSlots() && s.attacker.Score().Reactions > 0 }); err != nil {
		return err
	}
	score := s.attacker.Score()
	s.tell("%s has sent %d shares, votes and requests, and drawn %d answers.", s.attackerName, score.Tried, score.Reactions)
	s.tell("All have counted the repeats, and stopped listening to it at the first slot far ahead.")
	return nil
}
