package streams

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// muteStream opens a stream on l and blocks in a read from it. The peer sends only what the test writes to
// theirs.
func muteStream(m *testMember, l *link) (ours *conn, theirs network.Stream, failed <-chan error) {
	c, arrived, result := m.cluster, make(chan network.Stream, 1), make(chan error, 1)
	c.hosts[l.id].SetStreamHandler("/mute", func(s network.Stream) { arrived <- s })
	if err := c.connect(c.Context(), m.host, l.id); err != nil {
		c.Fatal(err)
	}
	ours = l.attach(c.Context(), must(m.host.NewStream(c.Context(), l.id, "/mute")), smallBuffer)
	c.Cleanup(ours.close)
	ours.monitor.timer.Stop() // the test calls check itself
	must(ours.stream.Write([]byte{0}))
	go func() {
		_, err := io.Copy(io.Discard, ours)
		result <- err
	}()
	eventually(c.T, "the read waits", func() bool { return ours.monitor.waiting.Load() > 0 && ours.monitor.quiet() > 20*time.Millisecond })
	return ours, <-arrived, result
}

func TestSilenceClosesOnlyWhatMustBeDead(t *testing.T) {
	const longerThanBusy = 2 * busySilence
	for name, c := range map[string]struct {
		quiet          time.Duration
		shared, bulk   bool
		closed, silent bool
	}{
		"calm":                      {quiet: silence, closed: true},
		"bulk under way":            {quiet: 2 * silence, bulk: true},
		"bulk, and far too long":    {quiet: longerThanBusy, bulk: true, closed: true},
		"shared host":               {quiet: longerThanBusy, shared: true, silent: true},
		"shared host, the last try": {quiet: sharedSilence, shared: true, closed: true},
	} {
		t.Run(name, func(t *testing.T) {
			m, l, _ := unstartedLink(t)
			l.cfg.SharedHost = c.shared
			if c.bulk {
				l.unreported.Store(2 * pieceBytes)
			}
			ours, _, failed := muteStream(m, l)
			ours.monitor.lastByteAt.Add(-int64(c.quiet))
			ours.monitor.check()
			if closed := ours.stream.Conn().IsClosed(); closed != c.closed {
				t.Fatalf("closed: %v", closed)
			}
			if c.closed {
				if err := <-failed; !errors.Is(err, errSilent) || waitIn(err) < c.quiet {
					t.Errorf("the read ended with %v", err)
				}
			} else if state := m.mesh.Link(1); state.Silent != c.silent {
				t.Errorf("the link is %+v", state)
			}
		})
	}
}

func TestAByteOnAnotherStreamCountsAsLife(t *testing.T) {
	m, l, _ := unstartedLink(t)
	starved, _, _ := muteStream(m, l)
	_, busy, _ := muteStream(m, l)
	starved.monitor.lastByteAt.Add(-int64(time.Hour))
	must(busy.Write([]byte{1}))
	eventually(t, "the byte is heard", func() bool { return starved.monitor.quiet() < time.Hour })
}

func waitIn(err error) time.Duration {
	return must(time.ParseDuration(strings.TrimPrefix(err.Error(), "silent for ")))
}

func TestQUICPacketsCountAsLifeForAWhile(t *testing.T) {
	m := newCluster(t, 2, onlyQUIC).group()[0]
	m.mesh = New(Config{Host: m.host, Keyring: m.ring, Backend: m})
	ours, _, _ := muteStream(m, m.mesh.links[1])
	p := ours.monitor
	p.countPackets() // count the packets of the handshake
	for _, c := range []struct {
		bytes, packets time.Duration // how long ago the last byte and the last packet came
		silent         bool
	}{
		{bytes: 2 * silence},
		{bytes: 2 * silence, packets: silence, silent: true},
		{bytes: 2 * busySilence, silent: true},
	} {
		p.lastByteAt.Store(int64(p.link.clock() - c.bytes))
		p.packetAt.Store(int64(p.link.clock() - c.packets))
		if p.packets.Load() == 0 || p.silent() != c.silent {
			t.Errorf("%+v: %d packets, and silent is %t", c, p.packets.Load(), p.silent())
		}
	}
}
