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

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// These times do not affect the result of a ceremony, which waits for ever for absent members.
const (
	ceremonyRetry       = time.Second      // mean pause between attempts to reach a member
	ceremonyHeartbeat   = 5 * time.Second  // how long a sender is idle before it sends a heartbeat
	ceremonyIdleTimeout = 30 * time.Second // how long a stream may be idle before we close it
	ceremonyLinger      = 2 * time.Second  // time for the others to read our last message
	ceremonyReport      = time.Second      // least time between reports of progress
)

// scaleForGroup lengthens the heartbeat interval and the idle timeout for a large group. Such a group has n²
// streams, whose heartbeats alone would otherwise keep a few cores busy.
func (n *Network) scaleForGroup(d time.Duration) time.Duration {
	return d * time.Duration((n.group.Size()+31)/32)
}

// CeremonyConfig holds the settings of [Network.HoldCeremony].
type CeremonyConfig struct {
	// StateFile keeps this member's secrets, so that the ceremony can resume. Use one file for each epoch ID, and
	// remove it only after the result is safely stored.
	StateFile string
	// WasOrdered says that an earlier epoch of the group had a total order. The ceremony then keeps out members
	// whose release is too old for that, because they could not read the group's history. A newcomer does not know
	// the earlier epochs, and leaves this false.
	WasOrdered bool
	// Progress, if set, is called on HoldCeremony's goroutine: at the start,
	// at most once a second when something has changed, and on success.
	Progress func(CeremonyProgress)
}

// HoldCeremony makes the group key together with all other members, and returns the certificate and this
// member's key share. It waits for absent members until ctx ends, and a later call resumes the ceremony. If a
// member sends an invalid deal, the ceremony ends with an error that names that member.
//
// Once you have stored the result, call [Network.ServeCertificate], so that members that missed the end of
// the ceremony can finish it.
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
	c.protocols = ceremonyProtocols(n.group, cfg.WasOrdered)
	if err := c.run(ctx); err != nil {
		return nil, nil, err
	}
	cert, share := part.Result()
	return cert, share, nil
}

// ServeCertificate hands cert to any member that is still in the ceremony,
// until stop is called or the network is closed.
func (n *Network) ServeCertificate(cert *keys.Certificate) (stop func()) {
	statement := dkg.CertificateStatement(n.sharedHost.cfg.Identity, n.group, cert)
	return n.startCeremonySender(ceremonyProtocols(n.group, false), []dkg.Statement{statement}).close
}

// A ceremony connects this member's dkg.Ceremony to the network. Only the goroutine of run uses it.
type ceremony struct {
	net       *Network
	protocols []protocol.ID
	part      *dkg.Ceremony
	links     []error // by member: why we cannot receive from it, or nil
	progress  func(CeremonyProgress)
	reported  CeremonyProgress
}

func (c *ceremony) run(ctx context.Context) error {
	sender := c.net.startCeremonySender(c.protocols, c.part.Statements())
	defer sender.close()

	var receivers sync.WaitGroup
	listening, stopListening := context.WithCancel(ctx)
	defer receivers.Wait()
	defer stopListening()
	events := make(chan ceremonyEvent)
	for _, i := range rand.Perm(len(c.links)) { // in random order, so that two members seldom dial each other at once
		if i != c.net.self {
			l := ceremonyReceiver{net: c.net, protocols: c.protocols, member: i, events: events, arrived: sender.arrivals[i]}
			receivers.Go(func() { l.run(listening) })
		}
	}

	err := c.loop(ctx, events, sender)
	// Close our receiving streams before we wait below. Otherwise two members would each wait for the other
	// to close its stream.
	stopListening()
	if _, bad := errors.AsType[*dkg.BadDealError](err); bad {
		// Keep sending for a moment, so that members that have not connected yet also learn of our complaint.
		_ = task.Sleep(ctx, ceremonyLinger) // err is the one to report
	} else if err == nil {
		// We may be the only member that holds every signature, and the caller may be about to exit. So give
		// the others time to read the certificate.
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
