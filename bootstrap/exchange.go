package bootstrap

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
)

// Pubsub tells only those who are listening at the time. In an exchange a node
// catches up: it sends its own record and the serials that it holds, and gets back
// every newer record.

func (n *Network) exchangeProtocol() protocol.ID { return protocol.ID(n.scoped("addresses/1")) }

func (n *Network) serveExchange() error {
	handlers.Set(n.host, n.exchangeProtocol(), func(s network.Stream) {
		member, ok := n.group.Number(s.Conn().RemotePeer())
		if !ok || !n.members[member].requests.Allow() || !n.tasks.Go(func() { n.converse(s, n.answerExchange) }) {
			_ = s.Reset()
		}
	})
	n.onClose(func() error {
		n.withdraw(n.exchangeProtocol())
		return nil
	})
	return nil
}

func (n *Network) exchangeWith(member int) {
	ctx, cancel := context.WithTimeout(network.WithNoDial(n.ctx, "exchange"), requestTimeout)
	defer cancel()
	s, err := n.host.NewStream(ctx, n.members[member].id, n.exchangeProtocol())
	if err != nil {
		log.Debugw("cannot ask for addresses", "peer", n.members[member].id, "err", err)
		return
	}
	n.converse(s, n.askExchange)
}

// converse runs one side of an exchange, within a deadline, and ends the stream.
func (n *Network) converse(s network.Stream, side func(io.ReadWriter) error) {
	defer context.AfterFunc(n.ctx, func() { _ = s.Reset() })()
	_ = s.SetDeadline(time.Now().Add(requestTimeout))
	if err := side(s); err != nil {
		log.Debugw("exchange of addresses failed", "peer", s.Conn().RemotePeer(), "err", err)
		_ = s.Reset()
		return
	}
	_ = s.Close()
}

func (n *Network) askExchange(s io.ReadWriter) error {
	request := appendSized(nil, n.book.get(n.self).signed)
	for _, serial := range n.book.serials() {
		request = binary.BigEndian.AppendUint64(request, serial)
	}
	if _, err := s.Write(request); err != nil {
		return err
	}
	return readRecords(bufio.NewReader(s), len(n.members), n.learn)
}

func (n *Network) answerExchange(s io.ReadWriter) error {
	theirs, err := readSized(s, maxRecordSize)
	if err != nil {
		return err
	}
	serials := make([]uint64, len(n.members))
	if err := binary.Read(s, binary.BigEndian, serials); err != nil {
		return err
	}
	if err := n.learn(theirs); err != nil {
		return err
	}
	_, err = s.Write(n.book.appendNewer(nil, serials))
	return err
}

// learn takes in a record from anyone.
//
// It may be our own, from before a lost address file and a clock set back. Then
// refreshRecord finds that it no longer fits, and signs one with a higher serial.
func (n *Network) learn(data []byte) error {
	member, serial, err := peekRecord(n.group, data)
	if err != nil || serial <= n.book.get(member).serial {
		return err
	}
	r, err := parseRecord(n.group, data)
	if err != nil || !n.book.put(r) {
		return err
	}
	n.members[member].moved.Store(true)
	n.changed.Raise()
	return nil
}

// refreshRecord signs a new record of our own if the last one is out of date.
func (n *Network) refreshRecord() error {
	last, addrs := n.book.get(n.self), shareable(n.ownAddrs())
	if last.serial > 0 && last.relay == n.cfg.Relay && sameAddrs(last.addrs, addrs) {
		return nil
	}
	// The clock keeps serials rising when the address file is lost.
	serial := max(last.serial+1, uint64(max(time.Now().UnixNano(), 0)))
	r, err := record{member: n.self, serial: serial, relay: n.cfg.Relay, addrs: addrs}.sign(n.identity, n.group)
	if err == nil && n.book.put(r) {
		n.unpublished = true
		if n.ownsHost() {
			n.dropStrandedConns()
		}
	}
	return err
}
