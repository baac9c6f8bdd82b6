package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func load(t *testing.T, g *nodetest.Group, i int) *Map {
	t.Helper()
	m, err := Load(g.Node(i), filepath.Join(g.Home(i), "kv.json"))
	must(t, err)
	return m
}

// follow runs m.Follow until stop is called or the test ends.
func follow(t *testing.T, m *Map) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		if err := m.Follow(ctx); !errors.Is(err, context.Canceled) {
			t.Errorf("Follow: %v", err)
		}
	})
	stop = func() { cancel(); wg.Wait() }
	t.Cleanup(stop)
	return stop
}

func TestOrderOfArrivalDoesNotMatter(t *testing.T) {
	writes := []node.Message{
		{Name: "ann", Seq: 1, Data: []byte(`{"key":"k","value":"ann's","version":1}`)},
		{Name: "bob", Seq: 1, Data: []byte(`{"key":"k","value":null,"version":1}`)},
		{Name: "cy", Seq: 1, Data: []byte(`not a write`)},
	}
	for _, order := range [][]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
		s := state{Registers: make(map[string]register)}
		for _, i := range order {
			s.apply(writes[i])
		}
		if got := s.Registers["k"].winner(); got.Seq != 1 || got.Value != nil {
			t.Errorf("order %v gives %+v, want bob's deletion", order, got)
		}
	}
}

func TestConcurrentWritesConverge(t *testing.T) {
	const size, keys = 4, 10
	g := nodetest.New(t, size)
	var replicas []*Map
	var writers sync.WaitGroup
	for i := range size {
		m := load(t, g, i)
		follow(t, m)
		replicas = append(replicas, m)
		writers.Go(func() {
			for key := range keys {
				if err := m.Set(t.Context(), fmt.Sprint(key), fmt.Sprint("by ", i)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()

	// node1 loses every tie, but a write made after the others must win.
	g.Await(0, size*keys)
	must(t, replicas[0].Set(t.Context(), "0", "last"))
	for i, m := range replicas {
		g.Await(i, size*keys+1)
		must(t, m.Sync(t.Context()))
		if got := m.All(); len(got) != keys || got["0"] != "last" || !maps.Equal(got, replicas[0].All()) {
			t.Errorf("member %d has %v, member 0 has %v", i, got, replicas[0].All())
		}
	}
}

func TestFaultyMemberCannotLockAKey(t *testing.T) {
	g := nodetest.New(t, 4)
	writer, reader := load(t, g, 0), load(t, g, 1)
	follow(t, writer)
	follow(t, reader)
	attacks := []string{
		`{"key":"k","value":"frozen","version":18446744073709551615}`,
		`{"key":"k","value":"frozen","version":18446744073709551614}`,
		`{"key":"k","value":"frozen","version":1,"replaces":{"node1":18446744073709551615,"nobody":0}}`,
		`{"key":"k","value":"frozen","version":1e99}`,
		`{"key":"` + strings.Repeat("<", node.MaxMessageSize/4) + `","value":"too long to name again","version":1}`,
		strings.Repeat("[", 100_000),
		`null`,
	}
	delivered := 0
	for i, attack := range attacks {
		_, err := g.Node(3).Publish(t.Context(), []byte(attack))
		must(t, err)
		g.Await(0, delivered+1)
		want := map[string]string{"k": fmt.Sprint("after attack ", i)}
		must(t, writer.Set(t.Context(), "k", want["k"]))
		delivered += 2
		g.Await(1, delivered)
		must(t, reader.Sync(t.Context()))
		if !maps.Equal(writer.All(), want) || !maps.Equal(reader.All(), want) {
			t.Fatalf("the writer has %.40q and the reader %.40q, want %q", writer.All(), reader.All(), want)
		}
	}
}

func TestRebuildsFromWritesThatHaveOnlyVersions(t *testing.T) {
	g := nodetest.New(t, 2)
	for i, member := range []int{1, 0} {
		_, err := g.Node(member).Publish(t.Context(), fmt.Appendf(nil, `{"key":"k","value":"v%d","version":%[1]d}`, i+1))
		must(t, err)
	}
	g.Await(0, 2)
	saved := fmt.Sprintf(`{"group":%q,"index":2,"entries":{"k":{"value":"v2","version":2,"writer":"node1","seq":1}}}`, g.Node(0).Status().GroupID)
	must(t, os.WriteFile(filepath.Join(g.Home(0), "kv.json"), []byte(saved), 0o600))
	m := load(t, g, 0)
	follow(t, m)
	must(t, m.Sync(t.Context()))
	if got := m.All()["k"]; got != "v2" {
		t.Errorf("got %q, want v2", got)
	}
}

func TestResumesFromSavedIndex(t *testing.T) {
	g := nodetest.New(t, 4)
	writer := load(t, g, 0)
	follow(t, writer)
	reader := load(t, g, 1)
	stop := follow(t, reader)
	must(t, writer.Set(t.Context(), "a", "saved"))
	must(t, writer.Set(t.Context(), "b", "saved"))
	g.Await(1, 2)
	must(t, reader.Sync(t.Context()))
	stop()

	// Simulate a crash: a delivery that the map never saved, and a half-written file.
	must(t, writer.Delete(t.Context(), "b"))
	g.Await(1, 3)
	g.Stop(1)
	must(t, os.WriteFile(reader.path+".new", []byte(`{"applied":3,"reg`), 0o600))
	must(t, writer.Set(t.Context(), "c", "written while it was down"))

	g.Start(1)
	reader = load(t, g, 1)
	if reader.state.Index != 2 || len(reader.All()) != 2 {
		t.Fatalf("loaded %+v, want the first two writes", reader.state)
	}
	follow(t, reader)
	g.Await(1, 4)
	must(t, reader.Sync(t.Context()))
	if got := reader.All(); len(got) != 2 || !maps.Equal(got, writer.All()) {
		t.Errorf("got %v, want %v", got, writer.All())
	}
}

func TestCommandsAcrossRuns(t *testing.T) {
	g := nodetest.New(t, 1)
	g.Stop(0)
	var out strings.Builder
	must(t, run(t.Context(), g.Home(0), strings.NewReader("set a 1\nset b two words\n"), &out))
	must(t, run(t.Context(), g.Home(0), strings.NewReader("delete a\nlist\n"), &out))
	if want := "\"b\" = \"two words\"\n"; out.String() != want {
		t.Errorf("got %q, want %q", &out, want)
	}

	must(t, os.WriteFile(filepath.Join(g.Home(0), "kv.json"), []byte("{"), 0o600))
	if err := run(t.Context(), g.Home(0), strings.NewReader(""), &out); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("a damaged file gave %v", err)
	}
}
