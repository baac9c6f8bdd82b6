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
	"github.com/bcrb-net/bcrb/keys"
)

// This file has the exchange of address records. Pubsub reaches only the members that are online when a record is
// published, so a node catches up by an exchange. It sends a peer its own record and the serial (version number)
// of each record that it holds, and the peer answers with every newer record.

func exchangeProtocol(g *keys.Group) protocol.ID { return protocol.ID(scoped(g.ID(), "addresses/1")) }

func (n *Network) serveExchange() error {
	handlers.Set(n.Host(), exchangeProtocol(n.group), func(s network.Stream) {
		member, ok := n.group.Number(s.Conn().RemotePeer())
		if !ok || !n.members[member].requests.Allow() || !n.tasks.Go(func() { n.runExchange(s, n.answerExchange) }) {
			_ = s.Reset()
		}
	})
	n.onClose(func() error {
		n.sharedHost.removeProtocol(exchangeProtocol(n.group))
		return nil
	})
	return nil
}

func (n *Network) exchangeWith(member int) {
	ctx, cancel := context.WithTimeout(network.WithNoDial(n.ctx, "exchange"), requestTimeout)
	defer cancel()
	s, err := n.Host().NewStream(ctx, n.members[member].id, exchangeProtocol(n.group))
	if err != nil {
		log.Debugw("cannot ask for addresses", "peer", n.members[member].id, "err", err)
		return
	}
	n.runExchange(s, n.askExchange)
}

// runExchange runs one side of an exchange, within a deadline, and then closes the stream.
func (n *Network) runExchange(s network.Stream, side func(io.ReadWriter) error) {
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
	request := appendSized(nil, n.addrBook.get(n.self).signed)
	for _, serial := range n.addrBook.serials() {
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
	_, err = s.Write(n.addrBook.appendNewer(nil, serials))
	return err
}

// learn checks an address record from any source, and stores it if it is new.
//
// The record may be an old one of our own. If we have lost the address file and our clock has been set back, its
// serial can be higher than that of our present record, so it replaces that record. refreshRecord then sees that
// its addresses are out of date, and signs a new record with a higher serial.
func (n *Network) learn(data []byte) error {
	member, serial, err := peekRecord(n.group, data)
	if err != nil || serial <= n.addrBook.get(member).serial {
		return err
	}
	r, err := parseRecord(n.group, data)
	if err != nil || !n.addrBook.put(r) {
		return err
	}
	n.sharedHost.noteRecord(n.members[member].id, r)
	return nil
}

// refreshRecord signs a new record of our own if the last one is out of date.
func (n *Network) refreshRecord() error {
	s := n.sharedHost
	last, addrs := n.addrBook.get(n.self), shareable(s.ownAddrs())
	if last.serial > 0 && last.relay == s.cfg.Relay && sameAddrs(last.addrs, addrs) {
		return nil
	}
	// Use the clock as the serial, so that serials keep rising even if the address file is lost.
	serial := max(last.serial+1, uint64(max(time.Now().UnixNano(), 0)))
	r, err := record{member: n.self, serial: serial, relay: s.cfg.Relay, addrs: addrs}.sign(s.cfg.Identity, n.group)
	if err == nil && n.addrBook.put(r) {
		n.unpublished = true
		if s.ownsHost() {
			s.closeStaleConns()
		}
	}
	return err
}
