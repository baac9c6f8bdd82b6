package nodesim

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/internal/lab/simnet"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// floodLink is a slow link, which keeps a flood cheap to simulate. The rig measures in real time what a flood
// costs a node.
var floodLink = simnet.Link{Delay: 100 * time.Millisecond, Bandwidth: 16 << 10}

// lie runs an adversary in m's home until the run ends, even after m has been removed. order is that of m's epoch.
func (w *world) lie(m *member, order keys.Order) {
	d := w.rng.fork()
	behaviour, floods := w.drawBehaviour(d, m)
	w.note("liar: "+strings.TrimPrefix(fmt.Sprintf("%T", behaviour), "adversary."), m)
	signer := oneOf(newRNG(w.seed, 3+uint64(m.number)), adversary.SilentSigner, adversary.RefusingSigner, adversary.WrongSigner, adversary.RivalSigner)
	w.note("signer: "+string(signer), m)
	for _, other := range w.everyone() {
		if floods {
			w.network.SetLink(m.machine, other.machine, floodLink)
			w.network.SetLink(other.machine, m.machine, floodLink)
		}
	}
	m.machine.SetState(simnet.Up)
	liar, err := adversary.StartOn(libp2p.ChainOptions(m.machine.Transports(), libp2p.ListenAddrs(m.addr)), m.dir, behaviour, signer, w.inBlocks(m, order))
	if err != nil {
		w.failf("starting the liar %v: %v", m, err)
		return
	}
	w.background.Go(func() {
		var tasks sync.WaitGroup
		tasks.Go(func() { w.keepDialling(liar) })
		tasks.Go(func() {
			for task.Sleep(w.ctx, between(d, 100*time.Millisecond, 5*time.Second)) == nil && !w.quiet.Load() {
				_, payloads := w.auditor.Attempt(m.number, 1, between(d, 1, 40<<10))
				_ = liar.Publish(w.ctx, payloads...) // a liar's batch need not get a slot
			}
		})
		tasks.Wait()
		if liar.Score().Tried > 0 {
			w.note("a lie was told")
		}
		if err := liar.Close(); err != nil {
			w.failf("the liar %v has failed: %v", m, err)
		}
	})
}

// keepDialling keeps a liar connected after the members have stopped dialling it.
func (w *world) keepDialling(liar *adversary.Member) {
	for task.Sleep(w.ctx, 3*time.Second) == nil {
		for _, m := range w.everyone() {
			ctx, cancel := context.WithTimeout(w.ctx, time.Second)
			// If this fails, the loop tries again.
			_ = liar.Host().Connect(ctx, peer.AddrInfo{ID: m.id.ID(), Addrs: []multiaddr.Multiaddr{m.addr}})
			cancel()
		}
	}
}

func (w *world) drawBehaviour(d rng, m *member) (b adversary.Behaviour, floods bool) {
	var victims []string
	for _, i := range d.Perm(len(w.present))[:1+d.IntN(len(w.present)/2)] {
		victims = append(victims, w.present[i].String())
	}
	kind := oneOf(d, protocol.Init, protocol.Echo, protocol.Ready, protocol.Ack)
	delay := between(d, 10*time.Millisecond, 3*time.Second)
	// Withholding INITs makes the victims ask for repair.
	withhold := adversary.Withhold{From: victims, Kinds: []protocol.Kind{protocol.Init}}
	switch {
	case d.chance(0.15):
		return oneOf[adversary.Behaviour](d,
			adversary.Flood{}, adversary.StuckAcks{}, adversary.HangUps{}, adversary.Chatter{}, adversary.FalseMarks{},
			adversary.RawLog("no log at all"), adversary.RawRepair("no request at all")), true
	case !w.frontRunner && d.chance(0.25): // two front-runners would answer each other for ever
		w.frontRunner = true
		return adversary.FrontRun{Lagging: victims, Answer: func(read []byte) []byte { return w.auditor.Answer(m.number, read) }}, false
	}
	return oneOf[adversary.Behaviour](d,
		adversary.Equivocate{To: victims, Lie: []byte("a lie")}, adversary.Equivocate{To: victims},
		adversary.Withhold{From: victims, Kinds: []protocol.Kind{kind}}, adversary.BadShare{}, adversary.CopyCiphertext{}, adversary.Garbage{},
		adversary.All{withhold, oneOf[adversary.Behaviour](d, adversary.FalseRepair{}, adversary.SlowRepair{}, adversary.LateRepair{Delay: delay})},
		adversary.Late{To: victims, Kind: kind, Delay: delay}, adversary.Unsteady{Every: 3},
		adversary.Trickle{To: victims, Step: 1 << 10, Pause: delay}, adversary.FalseReports{}, adversary.LateReports{Delay: 10 * delay},
	), false
}
