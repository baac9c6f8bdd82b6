package main

import (
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// A bank is four correct members with a ledger each. It runs in virtual time, on links that a test can slow down.
// It leaves out only the program's check of the group's order.
type bank struct {
	*testgroup.Group
	ledgers []*ledger
}

func withBank(t *testing.T, order keys.Order, test func(*testing.T, *bank)) {
	testhost.Simulate(t, func(t *testing.T) {
		b := &bank{Group: testgroup.DealWithOrder(t, 4, order).Gate(0, 1, 2, 3).StartAll()}
		for i := range 4 {
			b.ledgers = append(b.ledgers, newLedger(b.Node(i)))
		}
		test(t, b)
	})
}

// settle lets the members do all that they can. Virtual time passes only while all of them are idle.
func settle() { time.Sleep(time.Second) }

func (b *bank) execute(i int, line string) string {
	reply, err := b.ledgers[i].execute(b.Bounded(), line)
	if err != nil {
		b.Errorf("%s: %s: %v", b.Local.Name(i), line, err)
	}
	return reply
}

// do runs a command that must succeed, and lets all members deliver it.
func (b *bank) do(i int, line string) string {
	b.Helper()
	reply := b.execute(i, line)
	if !strings.HasPrefix(reply, "ok") {
		b.Fatalf("%s: %s: %s", b.Local.Name(i), line, reply)
	}
	settle()
	return reply
}

// atOnce runs a command at node1 and another at node2, while the link between the two is slow. No member lies, and
// nothing is lost. In a causal group, each of the two members is then sure to deliver its own operation first.
func (b *bank) atOnce(first, second string) (replies [2]string) {
	for i, other := range []int{1, 0, 3, 2} {
		b.Gates[i].Shut(gate.Log, b.Node(other).ID())
		b.Gates[i].Shut(gate.Repair, b.Node(0).ID(), b.Node(1).ID(), b.Node(2).ID(), b.Node(3).ID())
	}
	var users sync.WaitGroup
	for i, line := range []string{first, second} {
		users.Go(func() { replies[i] = b.execute(i, line) })
	}
	// While node3 and node4 do not hear each other, each votes for both operations and can commit neither. So
	// neither operation becomes a cause of the other.
	settle()
	b.Gates[2].Open()
	b.Gates[3].Open()
	settle()
	b.Gates[0].Open()
	b.Gates[1].Open()
	users.Wait()
	settle()
	return replies
}

// lists returns what each member's ledger shows, once the member has delivered count messages.
func (b *bank) lists(count int) (lists []string) {
	for i := range b.ledgers {
		b.Await(i, count)
		lists = append(lists, b.execute(i, "list"))
	}
	return lists
}

func allAre(lists []string, want string) bool {
	return !slices.ContainsFunc(lists, func(list string) bool { return list != want })
}

func (b *bank) spendTwice() (replies [2]string, lists []string) {
	return b.atOnce("pay treasury ann 700", "pay treasury bob 700"), b.lists(2)
}

const (
	annIsPaid = "account ann: 700\naccount treasury: 300"
	bobIsPaid = "account bob: 700\naccount treasury: 300"
)

func TestAllRefuseTheSameOverdraft(t *testing.T) {
	withBank(t, keys.TotalOrder, func(t *testing.T, b *bank) {
		const overdraft = "refused: treasury has only 300"
		replies, lists := b.spendTwice()
		want, sound := map[[2]string]string{{"ok", overdraft}: annIsPaid, {overdraft, "ok"}: bobIsPaid}[replies]
		if !sound || !allAre(lists, want) {
			t.Errorf("the replies are %q, and the ledgers %q", replies, lists)
		}
	})
}

func TestACausalGroupSpendsTheMoneyTwice(t *testing.T) {
	withBank(t, keys.CausalOrder, func(t *testing.T, b *bank) {
		replies, lists := b.spendTwice()
		if replies != [2]string{"ok", "ok"} || lists[0] != annIsPaid || lists[1] != bobIsPaid {
			t.Errorf("the replies are %q, and the ledgers %q", replies, lists)
		}
	})
}

// bidAtTheClose plays an auction in which node3 bids early, and node2 bids more just as node1 closes the bidding. It
// reports whether node2 was told that its bid was in time.
func (b *bank) bidAtTheClose() (inTime bool, lists []string) {
	const prompt = "type: "
	b.do(0, "pay treasury node2 500")
	b.do(0, "pay treasury node3 500")
	b.do(0, "offer vase")
	_, early, _ := strings.Cut(b.do(2, "bid vase 100"), prompt)
	_, last, inTime := strings.Cut(b.atOnce("close vase", "bid vase 200")[1], prompt)
	b.do(2, early)
	count := 8
	if inTime {
		b.do(1, last)
		count++
	}
	b.do(0, "award vase")
	return inTime, b.lists(count)
}

const (
	node2Wins = "account node1: 200\naccount node2: 300\naccount node3: 500\nlot vase of node1: awarded; bids: 2; highest: 200 by node2"
	node3Wins = "account node1: 100\naccount node2: 500\naccount node3: 400\nlot vase of node1: awarded; bids: 1; highest: 100 by node3"
)

func TestAllFindTheSameWinner(t *testing.T) {
	withBank(t, keys.TotalOrder, func(t *testing.T, b *bank) {
		inTime, lists := b.bidAtTheClose()
		want := map[bool]string{true: node2Wins, false: node3Wins}[inTime]
		if !allAre(lists, want) {
			t.Errorf("got %q, want %q everywhere", lists, want)
		}
	})
}

func TestACausalGroupSellsTheLotTwice(t *testing.T) {
	withBank(t, keys.CausalOrder, func(t *testing.T, b *bank) {
		if _, lists := b.bidAtTheClose(); lists[0] != node3Wins || lists[1] != node2Wins {
			t.Errorf("the ledgers are %q", lists)
		}
	})
}

func TestCommandsAcrossRuns(t *testing.T) {
	g := nodetest.NewWithOrder(t, 1, keys.TotalOrder)
	g.Stop(0)
	session := func(commands ...string) []string {
		t.Helper()
		var out strings.Builder
		if err := run(t.Context(), g.Home(0), strings.NewReader(strings.Join(commands, "\n")), &out); err != nil {
			t.Fatal(err)
		}
		return strings.Split(strings.TrimSpace(out.String()), "\n")
	}
	_, reveal, _ := strings.Cut(session("pay treasury node1 1000", "offer vase", "bid vase 777")[2], "type: ")

	// None of these may be published, since each would give the bid away.
	for _, reply := range session(reveal, "bd vase 777", "bid vase 777 now", "reveal vaze 777 salt") {
		if !strings.HasPrefix(reply, "refused: ") {
			t.Errorf("got %q, want a refusal", reply)
		}
	}
	got := session("close vase", reveal, "list")
	want := []string{"ok", "ok", "account node1: 223", "lot vase of node1: closed, and taking reveals; bids: 1; highest: 777 by node1"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if delivered := g.Start(0).Delivered(); delivered != 5 {
		t.Errorf("%d messages were published, want 5", delivered)
	}
}

func TestRefusesACausalGroup(t *testing.T) {
	g := nodetest.New(t, 1)
	err := serve(t.Context(), g.Node(0), strings.NewReader("pay treasury ann 1"), io.Discard)
	if err == nil || !strings.Contains(err.Error(), "epoch 0 of this group has no total order") || g.Node(0).Delivered() > 0 {
		t.Errorf("got %v, after %d messages", err, g.Node(0).Delivered())
	}
}

// A readerFunc lets a test act at the moment when the program asks for input.
type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestStopsWhenTheOrderIsSwitched(t *testing.T) {
	g := nodetest.NewWithOrder(t, 1, keys.TotalOrder)
	in := readerFunc(func(p []byte) (int, error) {
		g.ChangeOrder(keys.CausalOrder)
		return copy(p, "list"), io.EOF
	})
	var out strings.Builder
	err := serve(t.Context(), g.Node(0), in, &out)
	if err == nil || !strings.Contains(err.Error(), "epoch 1 of this group has no total order") || out.Len() > 0 {
		t.Errorf("got %v, after the output %q", err, &out)
	}
}
