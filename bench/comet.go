package main

import (
	"bytes"
	"context"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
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
	"golang.org/x/sync/errgroup"
)

// cometLimits returns the number of messages in one call, and the window, which is how many a caller may have
// in flight. The window also limits the size of a block, because a block holds only messages that were
// published at the member that proposes it.
func cometLimits(s spec) (batch, window int) { return s.fit(16 << 10), max(4, min(4096, s.fit(4<<20))) }

// A cometApp is a CometBFT application that only passes each transaction to the auditor.
type cometApp struct {
	abci.BaseApplication
	testbed *testbed
	member  int
}

// FinalizeBlock counts as the delivery, because it is the first call that tells an application of a stored
// block.
func (a *cometApp) FinalizeBlock(_ context.Context, block *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	for _, tx := range block.Txs {
		a.testbed.deliver(a.member, tx)
	}
	return &abci.ResponseFinalizeBlock{TxResults: slices.Repeat([]*abci.ExecTxResult{{}}, len(block.Txs))}, nil
}

// startComet starts CometBFT with a validator for each member. A message is a transaction.
func startComet(ctx context.Context, s *testbed) (publisher, error) {
	genesis := &types.GenesisDoc{ChainID: "bench", GenesisTime: time.Now()}
	keys := make([]ed25519.PrivKey, s.n)
	for i := range keys {
		keys[i] = ed25519.GenPrivKey()
		genesis.Validators = append(genesis.Validators, types.GenesisValidator{PubKey: keys[i].PubKey(), Power: 1})
	}
	if err := genesis.ValidateAndComplete(); err != nil {
		return nil, err
	}
	var nodes []*cmtnode.Node
	for i := range s.live() {
		n, err := s.startValidator(i, keys[i], genesis)
		if err != nil {
			return nil, err
		}
		var dials errgroup.Group
		for j, other := range nodes {
			addr := p2p.NewNetAddress(other.NodeInfo().ID(), net.TCPAddrFromAddrPort(s.links.dialAt(j)))
			dials.Go(func() error { return n.Switch().DialPeerWithAddress(addr) })
		}
		if err := dials.Wait(); err != nil {
			return nil, err
		}
		nodes = append(nodes, n)
	}
	for _, n := range nodes {
		if err := await(ctx, func() bool { return !n.ConsensusReactor().WaitSync() && n.BlockStore().Height() > 0 }); err != nil {
			return nil, err
		}
	}
	return s.oneByOne(func(_ context.Context, member int, msg []byte) error {
		return nodes[member].Mempool().CheckTx(bytes.Clone(msg), nil, mempool.TxInfo{})
	}), nil
}

func (s *testbed) startValidator(member int, key ed25519.PrivKey, genesis *types.GenesisDoc) (*cmtnode.Node, error) {
	c := s.cometConfig(member)
	for _, dir := range []string{config.DefaultConfigDir, config.DefaultDataDir} {
		if err := os.MkdirAll(filepath.Join(c.RootDir, dir), 0o700); err != nil {
			return nil, err
		}
	}
	n, err := cmtnode.NewNode(c,
		privval.NewFilePV(key, c.PrivValidatorKeyFile(), c.PrivValidatorStateFile()),
		&p2p.NodeKey{PrivKey: ed25519.GenPrivKey()},
		cmtproxy.NewConnSyncLocalClientCreator(&cometApp{testbed: s, member: member}),
		func() (*types.GenesisDoc, error) { return genesis, nil },
		config.DefaultDBProvider,
		cmtnode.DefaultMetricsProvider(c.Instrumentation),
		log.NewNopLogger(),
	)
	if err != nil {
		return nil, err
	}
	return n, n.Start()
}

// cometConfig turns off all that slows CometBFT down and is not needed for safety.
func (s *testbed) cometConfig(member int) *config.Config {
	c := config.DefaultConfig().SetRoot(filepath.Join(s.dir, "node"+strconv.Itoa(member+1)))
	c.RPC.ListenAddress = ""
	c.TxIndex.Indexer = "null"
	c.Storage.DiscardABCIResponses = true

	c.P2P.ListenAddress = "tcp://" + s.links.listenAt(member).String()
	c.P2P.PexReactor = false
	c.P2P.AddrBookStrict = false
	c.P2P.AllowDuplicateIP = true
	c.P2P.MaxNumInboundPeers = s.n
	c.P2P.SendRate, c.P2P.RecvRate = 1<<40, 1<<40
	c.P2P.MaxPacketMsgPayloadSize = 128 << 10 // a whole block part
	c.P2P.FlushThrottleTimeout = 0

	// Without gossip, a transaction waits until its own member proposes a block. Empty blocks keep the
	// proposer rotating.
	c.Mempool.Broadcast = false
	c.Mempool.Recheck = false
	c.Mempool.CacheSize = 0
	c.Mempool.MaxTxBytes = s.size
	c.Mempool.Size = 4 * s.callers * s.window

	c.Consensus.TimeoutCommit = 0
	c.Consensus.SkipTimeoutCommit = true
	// CometBFT polls every link at this interval. There are n² links, so an interval that grows with n² keeps
	// the cost of polling the same at every size.
	c.Consensus.PeerGossipSleepDuration = time.Duration(s.n*s.n) * time.Millisecond / 16
	if s.down > 0 {
		// Each time that a member which is down should propose a block, the group waits for these timeouts.
		// Shorten them, because by default they add up to 4 s.
		c.Consensus.TimeoutPropose = 200*time.Millisecond + 4*s.delay
		c.Consensus.TimeoutPrevote = time.Millisecond
		c.Consensus.TimeoutPrecommit = time.Millisecond
	}
	return c
}
