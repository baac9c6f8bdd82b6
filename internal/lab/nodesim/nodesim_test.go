package nodesim

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/keys"
)

var (
	// The last six default seeds add false signatures, a replica, a migration, a stream of large messages, a full
	// disk, and a rejoin with pruning on.
	seeds     = flag.String("seeds", "1-10,15,43,116,175,280,338", "the seeds of TestSeeds, such as 1-2000 or 7,7,31-40")
	seed      = flag.Uint64("seed", 0, "run only this seed, in this process, and print its trace")
	transport = flag.String("transport", "", "tcp or quic, in place of what each seed draws")
	order     = flag.String("order", "", "causal for no ordered epoch, or total for an ordered first epoch, in place of what each seed draws")
	failures  = flag.Int("failures", 10, "begin no more seeds once this many have failed")
)

const (
	eventsPrefix = "events: "
	// In a run of manySeeds, every kind of event must occur.
	manySeeds = 1000
)

// Each seed runs in a process of its own. So a panic names its seed, libp2p's global state cannot pass from
// one synctest bubble to the next, and the memory of failed stores is freed.
func TestSeeds(t *testing.T) {
	if !slices.Contains([]Transport{"", TCP, QUIC}, Transport(*transport)) {
		t.Fatalf("-transport is %q; use tcp or quic", *transport)
	}
	if !slices.Contains([]keys.Order{"", keys.CausalOrder, keys.TotalOrder}, keys.Order(*order)) {
		t.Fatalf("-order is %q; use causal or total", *order)
	}
	if *seed != 0 {
		runHere(t)
		return
	}
	var (
		mu          sync.Mutex
		ran, failed int
		cpu         time.Duration
		reached     = map[string]int{} // for each event, how many seeds reached it
		children    errgroup.Group
	)
	children.SetLimit(runtime.GOMAXPROCS(0))
	for _, seed := range parseSeeds(t, *seeds) {
		children.Go(func() error {
			mu.Lock()
			enough := failed >= *failures
			mu.Unlock()
			if enough {
				return nil
			}
			events, used, err := runChild(seed)
			mu.Lock()
			defer mu.Unlock()
			ran, cpu = ran+1, cpu+used
			for event := range events {
				reached[event]++
			}
			if err != nil {
				failed++
				t.Errorf("seed %d failed; repeat it with: GOMAXPROCS=1 go test ./internal/lab/nodesim -run TestSeeds -transport=%s -order=%s -seed %[1]d\n%[4]v", seed, *transport, *order, err)
			}
			return nil
		})
	}
	_ = children.Wait() // each has reported its own failure
	for _, event := range slices.Sorted(maps.Keys(reached)) {
		t.Logf("%5d  %s", reached[event], event)
	}
	t.Logf("%d of %d seeds failed; a seed took %v of CPU on average", failed, ran, (cpu / time.Duration(ran)).Round(time.Millisecond))
	for _, event := range expectedEvents() {
		if ran >= manySeeds && *order == "" && reached[event] == 0 {
			t.Errorf("no seed has reached %q", event)
		}
	}
}

// Writing a change's files in the wrong order shows only at single syncs, which random power cuts seldom hit.
// So this test cuts at each sync in turn. A switch of the order writes the same files, but other records in the store.
func TestPowerCutAtEverySyncOfAChange(t *testing.T) {
	if *seed != 0 {
		t.Skip("-seed asks for that seed only")
	}
	for _, c := range []struct {
		kind     faultKind
		order    keys.Order
		switches bool
	}{
		{cutInHome, keys.CausalOrder, false}, {cutInStore, keys.CausalOrder, false},
		{cutInStore, keys.CausalOrder, true}, {cutInStore, keys.TotalOrder, true},
	} {
		for syncs, blown := 1, true; blown; syncs++ {
			result := runPlan(t, uint64(syncs), plan{
				Transport: TCP, Size: 1, Founding: dealt, Order: c.order, Load: load{Pause: 200 * time.Millisecond}, Outsiders: true,
				Rounds: []round{{Lead: 400 * time.Millisecond, Change: &change{Switch: c.switches}, Faults: []fault{{Kind: c.kind, Syncs: syncs}}}},
			})
			if blown = result.Events[string(c.kind)] > 0; result.Err != nil || !blown && syncs == 1 {
				t.Fatalf("%+v, number %d: %v\n%s", c, syncs, result.Err, strings.Join(result.Trace, "\n"))
			}
		}
	}
}

func expectedEvents() []string {
	events := []string{
		string(ceremony), string(migrated), "application's host", "empty message", "message of 4 MiB", "key repeated after a restart",
		"consumer reads", "consumer overtaken by pruning", "pruning", "held back by member_rate", stoppedByFullDisk,
		"newcomer", "release", "death", "rejoin by a renewal", "rejoin by a proposal", "rejoin from a backup", "death during a change",
		"connection reset", "hopeless proposal", "return of a former member",
		"a lie was told", "a liar is blamed", "a newcomer lies", "removal of a liar", "liar: FrontRun", "liar: Equivocate",
		"signer: silent", "signer: refusing", "signer: wrong", "signer: rival", "too few signers",
		"verifying reader reads", "proof through a change", "a lying source is refused", "the replica has caught up",
		"begins causal", "begins total", "switch to causal", "switch to total", "the rival wins", "the rival loses",
		"a share is watched", "verifying reader reads an index", "a newcomer has an ordered epoch to copy",
	}
	for _, lie := range adversary.BlockLies {
		events = append(events, "in blocks: "+string(lie))
	}
	for _, kind := range faultKinds {
		events = append(events, string(kind))
	}
	for _, phase := range phases {
		events = append(events, "power lost while "+phase)
	}
	for size := range maxMembers {
		events = append(events, fmt.Sprintf("size %02d", size+1))
	}
	return events
}

func runHere(t *testing.T) {
	result := Run(t, *seed, Transport(*transport), keys.Order(*order))
	events, err := json.Marshal(result.Events)
	if err != nil {
		t.Fatal(err)
	}
	fmt.Printf("%s\n%s%s\n", strings.Join(result.Trace, "\n"), eventsPrefix, events)
	if result.Err != nil {
		t.Fatal(result.Err)
	}
}

// runChild runs one seed in a child process. The child has GOMAXPROCS=1, which is the cheapest setting and
// varies the least.
func runChild(seed uint64) (events map[string]int, cpu time.Duration, err error) {
	child := exec.Command(os.Args[0], "-test.run=^TestSeeds$", "-test.timeout=10m", "-transport="+*transport, "-order="+*order, fmt.Sprint("-seed=", seed))
	child.Env = append(os.Environ(), "GOMAXPROCS=1", "GOGC=400")
	out, err := child.CombinedOutput()
	if child.ProcessState != nil {
		cpu = child.ProcessState.UserTime() + child.ProcessState.SystemTime()
	}
	if err != nil {
		return nil, cpu, fmt.Errorf("%w\n%s", err, out)
	}
	if _, line, ran := strings.Cut(string(out), eventsPrefix); ran { // otherwise the child skipped the test
		err = json.NewDecoder(strings.NewReader(line)).Decode(&events)
	}
	return events, cpu, err
}

func parseSeeds(t *testing.T, list string) (all []uint64) {
	for part := range strings.SplitSeq(list, ",") {
		ends := strings.SplitN(part, "-", 2)
		first, _ := strconv.ParseUint(ends[0], 10, 64)
		last, _ := strconv.ParseUint(ends[len(ends)-1], 10, 64)
		if first == 0 || last < first {
			t.Fatalf("-seeds has %q, which is neither a seed from 1 on nor a range such as 1-2000", part)
		}
		for seed := first; seed <= last; seed++ {
			all = append(all, seed)
		}
	}
	return all
}
