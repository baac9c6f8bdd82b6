package node_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func sendWith(t *testing.T, n *node.Node, e node.Envelope, texts ...string) uint64 {
	t.Helper()
	var payloads [][]byte
	for _, text := range texts {
		payloads = append(payloads, []byte(text))
	}
	seq, err := n.PublishWith(t.Context(), e, payloads...)
	noError(t, err)
	return seq
}

func collect(t *testing.T, n *node.Node, q node.Query) (messages []node.Message) {
	t.Helper()
	for m, err := range n.Read(t.Context(), q) {
		noError(t, err)
		messages = append(messages, m)
	}
	return messages
}

func labelsOf(messages []node.Message) (labels []string) {
	for _, m := range messages {
		labels = append(labels, m.Topic+"="+string(m.Data))
	}
	return labels
}

func TestTopicsAndTimesAreTheSameEverywhereAndNeverInTheClear(t *testing.T) {
	t.Parallel()
	const secret = "a-topic-that-is-inside-the-encryption"
	g := nodetest.New(t, 4)
	n, before := g.Node(0), time.Now().Truncate(time.Microsecond)
	sendWith(t, n, node.Envelope{Topic: secret, Key: secret}, "1", "2")
	want := []string{secret + "=1", secret + "=2"}
	for i := range 3000 { // so that one batch has many topics
		topic := []string{"", "a", "a", strings.Repeat("b", 128)}[i%4]
		_, err := n.PublishAsyncWith(t.Context(), node.Envelope{Topic: topic}, []byte(fmt.Sprint(i)))
		noError(t, err)
		want = append(want, fmt.Sprint(topic, "=", i))
	}
	noError(t, n.Flush(t.Context()))
	after, first := time.Now(), g.Await(0, len(want))
	for i := range 4 {
		got := g.Await(i, len(want))
		if !slices.Equal(labelsOf(got), want) {
			t.Fatalf("member %d has %.20q", i, labelsOf(got))
		}
		for j, m := range got {
			if m.Time != first[j].Time || m.Time.Before(before) || m.Time.After(after) {
				t.Fatalf("member %d has the time %v, and its sender %v", i, m.Time, first[j].Time)
			}
		}
	}
	g.Stop(0)
	noError(t, filepath.WalkDir(g.Home(0), func(path string, _ os.DirEntry, err error) error {
		if data, _ := os.ReadFile(path); strings.Contains(string(data), secret) {
			t.Errorf("%s shows the topic or the key", path)
		}
		return err
	}))
}

// If all these messages went into one batch, its header of topics alone would be twice the limit for a batch.
func TestEmptyMessagesOnLongTopicsFit(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 2)
	topics := []string{strings.Repeat("a", 128), strings.Repeat("b", 128)}
	for i := range node.MaxBatchMessages {
		_, err := g.Node(0).PublishAsyncWith(t.Context(), node.Envelope{Topic: topics[i%2]}, nil)
		noError(t, err)
	}
	sendWith(t, g.Node(0), node.Envelope{Topic: topics[0]}, string(make([]byte, node.MaxMessageSize)))
	for i, m := range g.Await(1, node.MaxBatchMessages+1) {
		if m.Topic != topics[i%2] {
			t.Fatalf("message %d has the topic %q", i, m.Topic)
		}
	}
}

func TestBadEnvelopesSendNothing(t *testing.T) {
	t.Parallel()
	n := nodetest.New(t, 1).Node(0)
	for words, e := range map[string]node.Envelope{
		"not a valid topic": {Topic: "a b"},
		"up to 128":         {Topic: strings.Repeat("a", 129)},
		"leave out the *":   {Topic: "a/*"},
		"limit is 255":      {Key: strings.Repeat("k", 256)},
		"control character": {Key: "a\r\nb"},
		"with a space":      {Key: "a "},
	} {
		_, err := n.PublishWith(t.Context(), e, nil)
		_, asyncErr := n.PublishAsyncWith(t.Context(), e, nil)
		if !strings.Contains(fmt.Sprint(err), words) || !strings.Contains(fmt.Sprint(asyncErr), words) {
			t.Errorf("%q: got %v, and %v", e, err, asyncErr)
		}
	}
	if seq := sendWith(t, n, node.Envelope{Key: strings.Repeat("\xff", 255)}, ""); seq != 1 {
		t.Errorf("the first seq is %d", seq)
	}
}

// lowerProtocol rewrites homes that have never run, so that their group has protocol version 1.
func lowerProtocol(t *testing.T, g *testgroup.Group) {
	file, err := os.ReadFile(filepath.Join(g.Home(node1), home.GroupFile))
	noError(t, err)
	group, err := keys.ParseGroup([]byte(strings.Replace(string(file), "version = 2", "version = 1", 1)))
	noError(t, err)
	dealKey(t, group, g.Home(node1), g.Home(node2), g.Home(node3), g.Home(node4))
}

// Nobody reads node4's log, so its batch of version 1 misses the first epoch, and is encrypted again under
// version 2.
func TestAChangeBringsTopicsToAGroupOfVersionOne(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.Deal(t, 4).Gate(firstThree...)
		lowerProtocol(t, g)
		n := g.StartAll().Node(node4)
		if _, err := n.PublishWith(t.Context(), node.Envelope{Topic: "a"}, nil); !errors.Is(err, node.ErrNoTopics) ||
			!strings.Contains(err.Error(), "bcrb-node change") || n.Status().Protocol != 1 {
			t.Fatalf("got %v in version %d", err, n.Status().Protocol)
		}
		g.Deliver(node4, "heard")
		unmute := muteNode4(g)
		sendWith(t, n, node.Envelope{Key: "k"}, "void", "too")
		g.Check(n.AwaitChange(g.Bounded(), g.Change(firstThree, g.Add(1))))
		unmute()
		if seq := sendWith(t, n, node.Envelope{Key: "k"}, "void", "too"); seq != 2 || n.Status().Protocol != 2 {
			t.Errorf("the repeat got seq %d in version %d", seq, n.Status().Protocol)
		}
		sendWith(t, n, node.Envelope{Topic: "a"}, "new")
		for _, i := range g.Members() {
			g.Until(g.Local.Name(i)+" has all", func() bool { return g.Node(i).Delivered() == 4 })
			got := collect(t, g.Node(i), node.Query{})
			if !slices.Equal(labelsOf(got), []string{"=heard", "=void", "=too", "a=new"}) || !got[0].Time.IsZero() || !got[2].Time.IsZero() || got[3].Time.IsZero() {
				t.Errorf("%s has %v", g.Local.Name(i), got)
			}
			requireNoFaults(t, g.Node(i))
		}
	})
}
