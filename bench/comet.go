package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	cmtproxy "github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"
)

// comet is CometBFT with one validator per member, an application in the same
// process that does nothing, and one transaction per message.
type comet struct {
	site
	nodes []*cmtnode.Node
	// The gate keeps blocks from the ledger once the group is closed.
	gate   sync.RWMutex
	closed bool
}

type cometApp struct {
	abci.BaseApplication
	group  *comet
	member int
}

// FinalizeBlock is the first that an application hears of a stored block.
func (a *cometApp) FinalizeBlock(_ context.Context, block *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	a.group.gate.RLock()
	defer a.group.gate.RUnlock()
	results, ok := make([]*abci.ExecTxResult, len(block.Txs)), &abci.ExecTxResult{}
	for i, tx := range block.Txs {
		results[i] = ok
		if !a.group.closed {
			a.group.deliver(a.member, tx)
		}
	}
	return &abci.ResponseFinalizeBlock{TxResults: results}, nil
}

func startComet(ctx context.Context, s site) (group, error) {
	g := &comet{site: s}
	genesis := &types.GenesisDoc{ChainID: "bench", GenesisTime: time.Now()}
	keys := make([]ed25519.PrivKey, s.N)
	for i := range keys {
		keys[i] = ed25519.GenPrivKey()
		genesis.Validators = append(genesis.Validators, types.GenesisValidator{PubKey: keys[i].PubKey(), Power: 1})
	}
	if err := genesis.ValidateAndComplete(); err != nil {
		return g, err
	}
	var earlier []*p2p.NetAddress
	for i := range s.live() {
		n, err := g.addMember(i, keys[i], genesis)
		if err != nil {
			return g, err
		}
		if err := inParallel(earlier, n.Switch().DialPeerWithAddress); err != nil {
			return g, err
		}
		addr, err := p2p.NewNetAddressString(p2p.IDAddressString(n.NodeInfo().ID(), s.links.dialAt(i).String()))
		if err != nil {
			return g, err
		}
		earlier = append(earlier, addr)
	}
	for _, n := range g.nodes {
		if err := await(ctx, func() bool { return !n.ConsensusReactor().WaitSync() && n.BlockStore().Height() > 0 }); err != nil {
			return g, err
		}
	}
	return g, nil
}

func (g *comet) addMember(member int, key ed25519.PrivKey, genesis *types.GenesisDoc) (*cmtnode.Node, error) {
	c := g.config(member)
	for _, dir := range []string{config.DefaultConfigDir, config.DefaultDataDir} {
		if err := os.MkdirAll(filepath.Join(c.RootDir, dir), 0o700); err != nil {
			return nil, err
		}
	}
	n, err := cmtnode.NewNode(c,
		privval.NewFilePV(key, c.PrivValidatorKeyFile(), c.PrivValidatorStateFile()),
		&p2p.NodeKey{PrivKey: ed25519.GenPrivKey()},
		cmtproxy.NewConnSyncLocalClientCreator(&cometApp{group: g, member: member}),
		func() (*types.GenesisDoc, error) { return genesis, nil },
		config.DefaultDBProvider,
		cmtnode.DefaultMetricsProvider(c.Instrumentation),
		log.NewNopLogger(),
	)
	if err != nil {
		return nil, err
	}
	if err := n.Start(); err != nil {
		return nil, err
	}
	g.nodes = append(g.nodes, n)
	return n, nil
}

// config turns off all that slows CometBFT down and is not needed for safety.
func (g *comet) config(member int) *config.Config {
	c := config.DefaultConfig().SetRoot(filepath.Join(g.dir, "node"+strconv.Itoa(member+1)))
	c.RPC.ListenAddress = ""
	c.TxIndex.Indexer = "null"
	c.Storage.DiscardABCIResponses = true

	c.P2P.ListenAddress = "tcp://" + g.links.listenAt(member).String()
	c.P2P.PexReactor = false
	c.P2P.AddrBookStrict = false
	c.P2P.AllowDuplicateIP = true
	c.P2P.MaxNumInboundPeers = g.N
	c.P2P.SendRate, c.P2P.RecvRate = 1<<40, 1<<40
	c.P2P.MaxPacketMsgPayloadSize = 128 << 10 // a whole block part
	c.P2P.FlushThrottleTimeout = 0

	// Without gossip a transaction waits for its own member's turn to propose,
	// and the empty blocks keep the turns going.
	c.Mempool.Broadcast = false
	c.Mempool.Recheck = false
	c.Mempool.CacheSize = 0
	c.Mempool.MaxTxBytes = g.Size
	c.Mempool.Size = 4 * g.Callers * g.Window

	c.Consensus.TimeoutCommit = 0
	c.Consensus.SkipTimeoutCommit = true
	// Every link is polled at this interval, and there are n² of them.
	c.Consensus.PeerGossipSleepDuration = time.Duration(g.N*g.N) * time.Millisecond / 16
	if g.Down > 0 {
		// Each turn of the absent member costs these, 4 s by default.
		c.Consensus.TimeoutPropose = 200*time.Millisecond + 4*g.Delay
		c.Consensus.TimeoutPrevote = time.Millisecond
		c.Consensus.TimeoutPrecommit = time.Millisecond
	}
	return c
}

func (g *comet) publish(_ context.Context, member int, msgs [][]byte) error {
	pool := g.nodes[member].Mempool()
	for _, msg := range msgs {
		if err := pool.CheckTx(bytes.Clone(msg), nil, mempool.TxInfo{}); err != nil {
			return fmt.Errorf("member %d: %w", member, err)
		}
	}
	return nil
}

// close leaves the nodes to the end of the process. Stopping one closes its
// stores without waiting for the goroutines that read them.
func (g *comet) close() error {
	g.gate.Lock()
	defer g.gate.Unlock()
	g.closed = true
	return nil
}
