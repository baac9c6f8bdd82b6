package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"reflect"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// None of these bears on the result: a ceremony waits for ever.
const (
	ceremonyRetry       = time.Second      // mean pause between attempts to reach a member
	ceremonyHeartbeat   = 5 * time.Second  // longest silence that we keep on a stream
	ceremonyIdleTimeout = 30 * time.Second // longest silence that we bear
	ceremonyLinger      = 2 * time.Second  // time for the others to read our last word
	ceremonyReport      = time.Second      // least time between reports of progress
)

// scaleForGroup lengthens the heartbeat and the silence for a large group, whose n² streams
// would otherwise keep a few cores busy just with showing that they are alive.
func (n *Network) scaleForGroup(d time.Duration) time.Duration {
	return d * time.Duration((n.group.Size()+31)/32)
}

// CeremonyConfig holds the settings of [Network.HoldCeremony].
type CeremonyConfig struct {
	// StateFile keeps this member's secrets, so that the ceremony can resume.
	// Use one file for each group ID, and remove it only after the result is
	// safely stored.
	StateFile string
	// Progress, if set, is called on HoldCeremony's goroutine: at the start,
	// at most once a second when something has changed, and on success.
	Progress func(CeremonyProgress)
}

// HoldCeremony makes the group's key together with all other members, and
// returns the certificate and this member's share. It waits for absent members
// until ctx ends; a later call resumes. A bad deal ends it with an error that
// names the dealer.
//
// Once the result is stored, call [Network.ServeCertificate] for the sake of
// members that missed it.
func (n *Network) HoldCeremony(ctx context.Context, cfg CeremonyConfig) (*keys.Certificate, *keys.Share, error) {
	saved, err := os.ReadFile(cfg.StateFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, nil, fmt.Errorf("resume the ceremony: %w", err)
	}
	part, err := dkg.New(n.sharedHost.cfg.Identity, n.group, saved, func(state []byte) error {
		if err := home.WriteFile(cfg.StateFile, state, 0o600); err != nil {
			return fmt.Errorf("save the ceremony's state: %w", err)
		}
		return nil
	})
	if errors.Is(err, dkg.ErrBadState) {
		err = fmt.Errorf("%s: %w", cfg.StateFile, err)
	}
	if err != nil {
		return nil, nil, err
	}
	c := &ceremony{net: n, part: part, progress: cfg.Progress, links: make([]error, n.group.Size())}
	if err := c.run(ctx); err != nil {
		return nil, nil, err
	}
	cert, share := part.Result()
	return cert, share, nil
}

// ServeCertificate hands cert to any member that is still in the ceremony,
// until stop is called or the network is closed.
func (n *Network) ServeCertificate(cert *keys.Certificate) (stop func()) {
	return n.startCeremonySender([]dkg.Statement{dkg.CertificateStatement(n.sharedHost.cfg.Identity, n.group, cert)}).close
}

// ceremony joins our part to the network. Only run's goroutine touches it.
type ceremony struct {
	net      *Network
	part     *dkg.Ceremony
	links    []error // by member: why we cannot hear it, if we know
	progress func(CeremonyProgress)
	reported CeremonyProgress
}

func (c *ceremony) run(ctx context.Context) error {
	sender := c.net.startCeremonySender(c.part.Statements())
	defer sender.close()

	var receivers sync.WaitGroup
	listening, stopListening := context.WithCancel(ctx)
	defer receivers.Wait()
	defer stopListening()
	events := make(chan ceremonyEvent)
	for _, i := range rand.Perm(len(c.links)) { // at random, so that few dials cross
		if i != c.net.self {
			l := ceremonyReceiver{net: c.net, member: i, events: events, arrived: sender.arrivals[i]}
			receivers.Go(func() { l.run(listening) })
		}
	}

	err := c.loop(ctx, events, sender)
	// Before the farewell, or two members would each wait for the other to hang up.
	stopListening()
	if _, bad := errors.AsType[*dkg.BadDealError](err); bad {
		// Even those that are not listening yet should learn why we left.
		_ = task.Sleep(ctx, ceremonyLinger) // err is the one to report
	} else if err == nil {
		// We may be the only one to hold every signature, and about to leave.
		sender.awaitHangUps(ctx)
	}
	return err
}

func (c *ceremony) loop(ctx context.Context, events <-chan ceremonyEvent, sender *ceremonySender) error {
	ticker := time.NewTicker(ceremonyReport)
	defer ticker.Stop()
	c.report()
	for {
		if cert, _ := c.part.Result(); cert != nil {
			c.report()
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("the key ceremony is unfinished, and resumes at the next start: %w", ctx.Err())
		case <-c.net.ctx.Done():
			return fmt.Errorf("the key ceremony is unfinished, and resumes at the next start: %w", errNetworkClosed)
		case <-ticker.C:
			c.report()
		case e := <-events:
			c.links[e.member] = e.problem
			if e.message == nil {
				continue
			}
			err := c.part.Receive(e.member, e.message)
			sender.update(c.part.Statements())
			if err != nil {
				return err
			}
		}
	}
}

func (c *ceremony) report() {
	if c.progress == nil {
		return
	}
	if p := c.snapshot(); !reflect.DeepEqual(p, c.reported) {
		c.reported = p
		c.progress(p.clone())
	}
}
