package adversary

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
)

// A twin is an honest node that shares its identity with another. It listens
// nowhere, so its door alone decides who meets it.
type twin struct {
	*node.Node
	scene *scene
	host  host.Host
	door  door
}

// A door admits the peers that it holds.
type door struct{ sync.Map }

func (d *door) InterceptPeerDial(id peer.ID) bool {
	_, ok := d.Load(id)
	return ok
}

func (d *door) InterceptUpgraded(c network.Conn) (bool, control.DisconnectReason) {
	return d.InterceptPeerDial(c.RemotePeer()), 0
}

func (*door) InterceptAddrDial(peer.ID, multiaddr.Multiaddr) bool                      { return true }
func (*door) InterceptAccept(network.ConnMultiaddrs) bool                              { return false }
func (*door) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool { return true }

func (s *scene) startTwin(dir string, meets ...int) *twin {
	id, err := home.ReadIdentity(dir)
	s.Check(err)
	w := &twin{scene: s}
	w.host = testhost.New(s.TB, libp2p.Identity(id.PrivKey()), libp2p.NoListenAddrs, libp2p.ConnectionGater(&w.door))
	w.meet(meets...)
	opts := []node.Option{node.WithHost(w.host)}
	for _, n := range s.Local.Running() {
		opts = append(opts, node.WithPeers(n.Addrs()...))
	}
	w.Node, err = node.Open(s.ctx, dir, opts...)
	s.Check(err)
	s.Cleanup(func() { s.Check(w.Close()) })
	return w
}

// meet cuts the twin off from all correct members but these.
func (w *twin) meet(members ...int) {
	for i, n := range w.scene.Local.Running() {
		if slices.Contains(members, i) {
			w.door.Store(n.ID(), true)
		} else {
			w.door.Delete(n.ID())
			_ = w.host.Network().ClosePeer(n.ID()) // it may be closing already
		}
	}
}

func TestTwinsCannotSplitTheGroupAndAreCaught(t *testing.T) {
	s := newScene(t, 4, 1)
	copied := filepath.Join(t.TempDir(), "twin")
	s.Check(os.CopyFS(copied, os.DirFS(s.Home(3))))
	for _, secret := range []string{home.IdentityFile, home.ShareFile} {
		s.Check(os.Chmod(filepath.Join(copied, secret), 0o600))
	}
	s.startCorrect()

	// Both get through their start before there is any mark to betray them.
	first := s.startTwin(s.Home(3), 0, 1)
	s.until("the first twin has started", func() bool { return first.Status().Ready })
	first.meet(0)
	second := s.startTwin(copied, 1, 2)
	s.until("the second twin has started", func() bool { return second.Status().Ready })

	for w, text := range map[*twin]string{first: "yes", second: "no"} {
		_, err := w.Publish(s.ctx, []byte(text))
		s.Check(err)
	}
	s.sent++
	s.finish()
	if history := s.history(0); !slices.Contains(history, "node4#1 no") {
		t.Errorf("node1 delivered %q, but only the second twin had a quorum", history)
	}

	// The members hold marks of the second twin's log, and now take them to the first.
	second.meet()
	first.meet(0, 1, 2)
	s.until("the first twin stops", func() bool { return first.Err() != nil })
	if err := first.Err(); !errors.Is(err, node.ErrForked) {
		t.Errorf("the twin stopped with %v, want %v", err, node.ErrForked)
	}
	s.finish()
}
