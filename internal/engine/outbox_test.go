package engine

import "testing"

func TestOnlyAClosedCohortWeighsMore(t *testing.T) {
	const calls = 8
	arrive := func(o *Outbox, count int) {
		for range count {
			r, err := newRequest("", [][]byte{{1}})
			if err != nil {
				t.Fatal(err)
			}
			o.add(r)
		}
	}
	for name, c := range map[string]struct {
		during, after int // calls, around the end of the last batch's write
		heavy         bool
	}{
		"all are back":     {0, calls, true},
		"one is missing":   {0, calls - 1, false},
		"others come, too": {1, calls, false},
	} {
		o := NewOutbox(nil)
		arrive(o, calls)
		taken, _ := o.take()
		arrive(o, c.during)
		for _, r := range taken {
			r.finish(1, nil)
		}
		arrive(o, c.after)
		if weight := o.weight(); weight >= calls*callBytes != c.heavy {
			t.Errorf("%s: the weight is %d", name, weight)
		}
	}
}
