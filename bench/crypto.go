package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

// cryptoCosts are the median times of a batch's four operations in one group.
type cryptoCosts struct {
	Small operations // on a plaintext of one byte
	Bulk  operations // what largeBatch bytes add to that
}

type operations struct{ Seal, Check, Share, Open time.Duration }

const largeBatch = 256 << 10

// perMember is the average member's time for one batch: one seals it, the
// others check it, and all share and open it.
func (o operations) perMember(n float64) float64 {
	return (o.Seal.Seconds()+(n-1)*o.Check.Seconds())/n + o.Share.Seconds() + o.Open.Seconds()
}

func (c cryptoCosts) perMember(n, size float64) float64 {
	return c.Small.perMember(n) + c.Bulk.perMember(n)*size/largeBatch
}

func measureCrypto() (map[int]cryptoCosts, error) {
	bulk, err := timeBulk()
	if err != nil {
		return nil, err
	}
	costs := map[int]cryptoCosts{}
	for _, n := range append(slices.Clone(groupSizes), forecastMembers) {
		rings, err := dealKeyrings(n)
		if err != nil {
			return nil, err
		}
		small, err := medians(func() (operations, error) { return timeOperations(rings, 1) })
		if err != nil {
			return nil, err
		}
		costs[n] = cryptoCosts{small, bulk}
	}
	return costs, nil
}

// timeBulk uses the smallest group, as bytes cost the same in any: in a large one, the
// time to combine the shares varies by more than they add. It times the two sizes in
// turn, so that a drift in the machine's speed falls on both. A share reads no bytes.
func timeBulk() (operations, error) {
	rings, err := dealKeyrings(groupSizes[0])
	if err != nil {
		return operations{}, err
	}
	return medians(func() (operations, error) {
		small, smallErr := timeOperations(rings, 1)
		large, largeErr := timeOperations(rings, largeBatch)
		added := operations{Seal: large.Seal - small.Seal, Check: large.Check - small.Check, Open: large.Open - small.Open}
		return added, errors.Join(smallErr, largeErr)
	})
}

// medians repeats a round, and returns the median of each operation.
func medians(round func() (operations, error)) (operations, error) {
	const rounds = 21
	var seal, check, share, open stopwatch
	for range rounds {
		o, err := round()
		if err != nil {
			return operations{}, err
		}
		seal, check, share, open = append(seal, o.Seal), append(check, o.Check), append(share, o.Share), append(open, o.Open)
	}
	return operations{seal.median(), check.median(), share.median(), open.median()}, nil
}

func dealKeyrings(n int) (rings []*keys.Keyring, err error) {
	ids, members := make([]*keys.Identity, n), make([]keys.Member, n)
	for i := range n {
		if ids[i], err = keys.NewIdentity(fmt.Sprint("node", i+1)); err != nil {
			return nil, err
		}
		members[i] = keys.Member{Name: ids[i].Name(), ID: ids[i].ID()}
	}
	g, err := keys.NewGroup("bench", members)
	if err != nil {
		return nil, err
	}
	certificate, shares, err := keys.Deal(g, ids)
	if err != nil {
		return nil, err
	}
	rings = make([]*keys.Keyring, n)
	for i := range n {
		if rings[i], err = keys.NewKeyring(ids[i], g, certificate, shares[i]); err != nil {
			return nil, err
		}
	}
	return rings, nil
}

// timeOperations takes one batch through all four.
func timeOperations(rings []*keys.Keyring, size int) (operations, error) {
	const slot = 1
	runtime.LockOSThread() // for threadTime
	defer runtime.UnlockOSThread()
	var seal, check, share, open stopwatch
	sender, reader := rings[0], rings[1]
	// Written to, so that no page fault is timed.
	buffer, scratch := bytes.Repeat([]byte{1}, size+keys.SealOverhead), bytes.Repeat([]byte{1}, size+keys.SealOverhead)
	start := threadTime()
	sealed := sender.Seal(slot, buffer[:keys.SealPrefix+size])
	seal.lap(&start)
	checked, err := reader.Check(sender.Self(), slot, sealed.Data)
	if err != nil {
		return operations{}, err
	}
	check.lap(&start)
	// On a real network the first n−f shares come from ever different members.
	shares := make([]keys.MemberShare, reader.Group().Threshold())
	for i, member := range rand.Perm(len(rings))[:len(shares)] {
		shares[i].Member = rings[member].Self()
		if shares[i].Share, err = rings[member].Share(checked.Capsule); err != nil {
			return operations{}, err
		}
		share.lap(&start)
	}
	if _, err := reader.Open(checked, shares, scratch); err != nil {
		return operations{}, err
	}
	open.lap(&start)
	return operations{seal.median(), check.median(), share.median(), open.median()}, nil
}

type stopwatch []time.Duration

// lap records the CPU time since start, and starts again.
func (s *stopwatch) lap(start *time.Duration) {
	*s = append(*s, threadTime()-*start)
	*start = threadTime()
}

func (s stopwatch) median() time.Duration { return percentile(slices.Sorted(slices.Values(s)), 50) }
