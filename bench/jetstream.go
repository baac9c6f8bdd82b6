package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	natsserver "github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// streamName is the name of the JetStream stream, and also its only subject.
const streamName = "bench"

func jetStreamLimits(s spec) (batch, window int) {
	batch = min(1024, s.fit(256<<10))
	return batch, 4 * batch
}

// A jetStreamMethod is one way to publish to JetStream. It makes a publisher from one client for each server.
type jetStreamMethod func(*testbed, []jetstream.JetStream) (publisher, error)

// startJetStream starts a cluster of embedded NATS servers that sync every write, with one stream that all of
// them store. Member 0 is the stream's leader, which is the fastest server for a single caller.
func startJetStream(w jetStreamMethod) func(context.Context, *testbed) (publisher, error) {
	return func(ctx context.Context, s *testbed) (publisher, error) {
		var clients []jetstream.JetStream
		for i := range s.live() {
			client, err := s.startServer(i)
			if err != nil {
				return nil, err
			}
			clients = append(clients, client)
		}
		var stream jetstream.Stream
		err := retry(ctx, func(ctx context.Context) (err error) {
			stream, err = clients[0].CreateStream(ctx, jetstream.StreamConfig{
				Name: streamName, Replicas: s.live(), Storage: jetstream.FileStorage, AllowBatchPublish: true,
			})
			return err
		})
		if err != nil {
			return nil, err
		}
		leader := slices.IndexFunc(clients, func(c jetstream.JetStream) bool {
			return c.Conn().ConnectedServerName() == stream.CachedInfo().Cluster.Leader
		})
		if leader < 0 {
			return nil, errors.New("the new stream has no leader")
		}
		clients[0], clients[leader] = clients[leader], clients[0]
		for member, client := range clients {
			if err := retry(ctx, func(ctx context.Context) error { return s.consume(ctx, member, client) }); err != nil {
				return nil, err
			}
		}
		return w(s, clients)
	}
}

// retry repeats a request until it succeeds. A cluster leaves requests unanswered while it elects a leader.
func retry(ctx context.Context, request func(context.Context) error) (last error) {
	err := await(ctx, func() bool {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		last = request(ctx)
		return last == nil
	})
	return errors.Join(last, err)
}

// startServer starts a server and returns a client of it. The client connects within the process, so like
// bcrb's callers and readers it uses no socket.
func (s *testbed) startServer(i int) (jetstream.JetStream, error) {
	var routes []*url.URL
	for other := range s.live() {
		routes = append(routes, &url.URL{Scheme: "nats", Host: s.links.dialAt(other).String()})
	}
	name := fmt.Sprint("server", i+1)
	server, err := natsserver.NewServer(&natsserver.Options{
		ServerName: name, Host: loopback.String(), Port: natsserver.RANDOM_PORT, NoLog: true, NoSigs: true,
		JetStream: true, StoreDir: filepath.Join(s.dir, name), SyncAlways: true,
		Cluster: natsserver.ClusterOpts{Name: streamName, Host: loopback.String(), Port: int(s.links.listenAt(i).Port())},
		Routes:  routes,
	})
	if err != nil {
		return nil, err
	}
	server.Start()
	if !server.ReadyForConnections(time.Minute) {
		return nil, fmt.Errorf("%s did not start", name)
	}
	conn, err := nats.Connect(server.ClientURL(), nats.InProcessServer(server), nats.NoReconnect(),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { s.fail(err) }))
	if err != nil {
		return nil, err
	}
	return jetstream.New(conn,
		jetstream.WithPublishAsyncMaxPending(1<<30), // only our own window limits the caller
		jetstream.WithPublishAsyncErrHandler(func(_ jetstream.JetStream, _ *nats.Msg, err error) { s.fail(err) }))
}

// consume starts the cheapest kind of reader, which acknowledges nothing and keeps its position in memory.
// The cluster chooses the server for the reader. consume fails unless that is the member's own server, so the
// caller must retry it.
func (s *testbed) consume(ctx context.Context, member int, client jetstream.JetStream) error {
	consumer, err := client.CreateConsumer(ctx, streamName, jetstream.ConsumerConfig{
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: time.Hour,
	})
	if err != nil {
		return err
	}
	if info := consumer.CachedInfo(); info.Cluster.Leader != client.Conn().ConnectedServerName() {
		return errors.Join(errors.New("the reader is on another server"), client.DeleteConsumer(ctx, streamName, info.Name))
	}
	_, err = consumer.Consume(func(msg jetstream.Msg) { s.deliver(member, msg.Data()) }, jetstream.PullMaxMessages(s.fit(2<<20)))
	return err
}

func jetStreamEach(s *testbed, clients []jetstream.JetStream) (publisher, error) {
	return s.oneByOne(func(ctx context.Context, member int, msg []byte) error {
		_, err := clients[member].Publish(ctx, streamName, msg)
		return err
	}), nil
}

func jetStreamAsync(s *testbed, clients []jetstream.JetStream) (publisher, error) {
	return s.oneByOne(func(_ context.Context, member int, msg []byte) error {
		_, err := clients[member].PublishAsync(streamName, bytes.Clone(msg))
		return err
	}), nil
}

// jetStreamBatch sends each call as one of the server's fast batches, which are not atomic. The client
// library has no function for those, so this builds the reply subjects that give each message's position in
// the batch.
func jetStreamBatch(s *testbed, clients []jetstream.JetStream) (publisher, error) {
	failIfRefused := func(m *nats.Msg) {
		var answer natsserver.JSPubAckResponse
		if err := json.Unmarshal(m.Data, &answer); err != nil || answer.Error != nil {
			s.fail(fmt.Errorf("a batch was refused: %s", m.Data))
		}
	}
	inboxes := make([]string, len(clients))
	for member, client := range clients {
		inboxes[member] = nats.NewInbox()
		if _, err := client.Conn().Subscribe(inboxes[member]+".>", failIfRefused); err != nil {
			return nil, err
		}
	}
	return func(_ context.Context, caller int, msgs [][]byte) error {
		member := s.memberOf(caller)
		// The reply subject is INBOX.BATCH.MESSAGES_FOR_EACH_ACK.GAP_MODE, followed by SEQ.OPERATION.$FI for
		// each message.
		prefix := fmt.Sprintf("%s.%d-%d.%d.%s.", inboxes[member], caller, readHeader(msgs[0]).seq, len(msgs), natsserver.FastBatchGapFail)
		for i, msg := range msgs {
			op := natsserver.FastBatchOpAppend
			switch i {
			case len(msgs) - 1:
				op = natsserver.FastBatchOpCommit
			case 0:
				op = natsserver.FastBatchOpStart
			}
			reply := prefix + strconv.Itoa(i+1) + "." + strconv.Itoa(op) + natsserver.FastBatchSuffix
			if err := clients[member].Conn().PublishRequest(streamName, reply, msg); err != nil {
				return err
			}
		}
		return nil
	}, nil
}
