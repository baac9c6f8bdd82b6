// Package notices sends each peer our latest notice, and receives theirs. A notice is a snapshot of what one
// node has to tell another about changes of members. Package change defines its content, which is opaque
// here. A notice that is replaced before it was sent is skipped, and a new stream needs only the latest
// notice. One protocol serves all of a group's epochs.
//
// To seek a peer is to dial it and ask for its notices. A peer that we do not seek gets our notice only while
// it seeks us. So a former member costs no goroutine and no connection until it asks.
package notices

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/keys"
)

var log = logging.Logger("bcrb/notices")

// ErrOldRelease means that a peer is running the group, but does not serve the protocol for notices.
var ErrOldRelease = errors.New("it runs an older release, which cannot change members")

// ProtocolID returns the protocol for notices, given the group's lasting ID.
func ProtocolID(first keys.GroupID) protocol.ID {
	return protocol.ID("/bcrb/notices/" + first.String())
}

// Config describes a Service. All fields are required.
type Config struct {
	Host  host.Host
	First keys.GroupID // the ID of epoch 0
	// Reach makes one attempt to connect Host to a peer, unless it is connected.
	Reach func(context.Context, peer.ID) error
	// Hear is called with each notice, on the goroutine of the peer's stream, and may keep the slice. It must
	// return when ctx ends. An error ends that stream. If a peer that we do not seek sends a long notice,
	// Hear gets only its start, and whole is false.
	Hear func(ctx context.Context, from peer.ID, notice []byte, whole bool) error
	// Gone is called when a peer that has sent a notice has no stream left. Calls of Gone and Hear for one
	// peer never overlap, and come in order. Gone is not called for the streams that Close ends.
	Gone func(from peer.ID)
}

// A Post is our present notice for one peer.
type Post struct {
	Notice []byte // at most MaxNotice bytes, and never changed once posted
	Seek   bool   // dial the peer, and ask for its notices too
}

// A Service sends and receives a node's notices. It is safe for concurrent use.
type Service struct {
	cfg      Config
	protocol protocol.ID
	tasks    *task.Group

	mu        sync.Mutex
	posts     map[peer.ID]Post
	senders   map[peer.ID]*sender   // for the peers that we seek, or that seek us
	receivers map[peer.ID]*receiver // for the peers that have opened a stream
	stalledAt map[peer.ID]time.Time // when a stream with each peer last stalled
}

// Start returns a service with no posts. It accepts no peer's notices until Post is called.
func Start(cfg Config) *Service {
	svc := &Service{
		cfg:       cfg,
		protocol:  ProtocolID(cfg.First),
		tasks:     task.NewGroup(context.Background()),
		senders:   map[peer.ID]*sender{},
		receivers: map[peer.ID]*receiver{},
		stalledAt: map[peer.ID]time.Time{},
	}
	svc.watchPeers()
	handlers.Set(cfg.Host, svc.protocol, svc.handle)
	return svc
}

// Close ends every stream, and waits until Hear and Gone have returned. It is safe to repeat.
func (svc *Service) Close() {
	if svc.tasks.Stop(nil) {
		handlers.Remove(svc.cfg.Host, svc.protocol)
	}
	svc.tasks.Wait()
}

// Post replaces all posts, and never blocks on the network. From now on, only the peers in posts may send us
// notices.
func (svc *Service) Post(posts map[peer.ID]Post) {
	posts = maps.Clone(posts)
	delete(posts, svc.cfg.Host.ID())
	svc.mu.Lock()
	defer svc.mu.Unlock()
	svc.posts = posts
	for id, l := range svc.receivers {
		if _, posted := posts[id]; !posted {
			l.cancelStream()
			svc.forget(id)
		}
	}
	for id := range svc.senders {
		svc.updateSender(id)
	}
	for id := range posts {
		svc.updateSender(id)
	}
}

// Trouble returns why our notices do not reach a peer, or nil if nothing is known to be wrong.
func (svc *Service) Trouble(id peer.ID) error {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	if s := svc.senders[id]; s != nil {
		return s.trouble
	}
	return nil
}

// updateSender starts, wakes or stops a peer's sender, to match its post. The caller holds mu.
func (svc *Service) updateSender(id peer.ID) {
	post, posted := svc.posts[id]
	s, l := svc.senders[id], svc.receivers[id]
	wanted := posted && (post.Seek || l != nil && l.seeking)
	switch {
	case wanted && s == nil:
		svc.senders[id] = startSender(svc, id, post)
	case wanted:
		s.post = post
		s.changed.Raise()
	case s != nil:
		s.stop()
		delete(svc.senders, id)
	}
}

// watchPeers wakes a sender when its peer connects, leaves or serves a new protocol.
func (svc *Service) watchPeers() {
	events, err := svc.cfg.Host.EventBus().Subscribe([]any{
		new(event.EvtPeerIdentificationCompleted), new(event.EvtPeerConnectednessChanged),
	})
	if err != nil {
		log.Warnw("cannot watch for connections, so notices may be late", "err", err)
		return
	}
	svc.tasks.Go(func() {
		defer events.Close()
		for {
			select {
			case <-svc.tasks.Context().Done():
				return
			case e := <-events.Out():
				switch e := e.(type) {
				case event.EvtPeerIdentificationCompleted:
					svc.wake(e.Peer)
				case event.EvtPeerConnectednessChanged:
					svc.wake(e.Peer)
				}
			}
		}
	})
}

func (svc *Service) wake(id peer.ID) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	if s := svc.senders[id]; s != nil {
		s.wake()
	}
}
